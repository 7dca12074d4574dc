"""The power flow as a modeller would solve it by hand, in NumPy and HiGHS, with the flows eliminated.

First come cuts on each limit state's own superquantile. Then the form of Rockafellar and Uryasev (2000) gets
a row for the worst limit state of each sample that it underrates.
"""

import highspy
import numpy as np
from scipy import sparse

from case_studies.power_flow import TARGET, Grid

# In MW.
TOLERANCE, ROUGH = 1e-5, 0.5
MOST_ROWS_AT_ONCE = 600


class LimitStates:
    """Each is `level + by_plant @ (power - share * surplus) + by_farm @ wind`."""

    def __init__(self, grid: Grid) -> None:
        plants, self.wind = len(grid.prices), grid.wind
        by_plant = np.vstack([grid.from_plants, np.eye(plants)])
        by_farm = np.vstack([grid.from_farms, np.zeros((plants, grid.wind.shape[1]))])
        middle = np.append(grid.from_loads, grid.capacities / 2)
        room = np.append(grid.ratings, grid.capacities / 2)
        self.by_plant, self.by_farm = np.vstack([by_plant, -by_plant]), np.vstack([by_farm, -by_farm])
        self.level = np.append(-middle - room, middle - room)
        self.tail = round(TARGET * len(grid.wind))

    def values(self, x: np.ndarray) -> np.ndarray:
        power, share = x[: 2 * self.by_plant.shape[1]].reshape(2, -1)
        values = (self.by_farm - (self.by_plant @ share)[:, None]) @ self.wind.T
        values += (self.level + self.by_plant @ power)[:, None]
        return values

    def superquantile(self, worst: np.ndarray) -> float:
        return np.partition(worst, -self.tail)[-self.tail :].mean()

    def rows(self, which: np.ndarray, winds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms and the upper bounds that keep each of these limit states at zero in its own wind."""
        slopes = self.by_plant[which]
        terms = np.hstack([slopes, -winds.sum(axis=1, keepdims=True) * slopes])
        return terms, -self.level[which] - (self.by_farm[which] * winds).sum(axis=1)


def row_generation(grid: Grid) -> np.ndarray:
    """The set points, then the shares."""
    states, plants = LimitStates(grid), len(grid.prices)
    highs = highspy.Highs()
    highs.silent()

    def add_rows(terms, lower, upper):
        terms, (lower, upper) = sparse.csr_array(terms), np.broadcast_arrays(lower, upper)
        highs.addRows(len(upper), lower, upper, terms.nnz, terms.indptr[:-1], terms.indices, terms.data)

    # After the design come the quantile, and the overshoots of the samples that have rows.
    quantile, budget, columns = 2 * plants, 2, np.zeros(len(grid.wind), int)
    highs.addVars(quantile, np.zeros(quantile), np.append(grid.capacities, np.ones(plants)))
    highs.addVar(-np.inf, np.inf)
    highs.changeColsCost(plants, np.arange(plants), grid.prices)
    add_rows(np.eye(2).repeat(plants, axis=1), [grid.demand, 1], [grid.demand, 1])
    highs.addRow(-np.inf, 0, 1, [quantile], [1])

    is_rough = True
    while True:
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        solution = np.array(highs.getSolution().col_value)
        values = states.values(solution)
        worst = values.max(axis=0)
        if states.superquantile(worst) <= TOLERANCE:
            return solution[:quantile]
        if is_rough:
            failing = np.flatnonzero(values.max(axis=1) > 0)
            tails = np.argpartition(values[failing], -states.tail)[:, -states.tail :]
            own = values[failing[:, None], tails].mean(axis=1)
            terms, upper = states.rows(failing[own > 0], grid.wind[tails[own > 0]].mean(axis=1))
            add_rows(terms, -np.inf, upper)
            if is_rough := own.max() > ROUGH:
                continue
        missed = worst - solution[quantile] - (columns > 0) * solution[columns]
        samples = np.argsort(-missed)[: min(MOST_ROWS_AT_ONCE, (missed > TOLERANCE / 100).sum())]
        for sample in samples[columns[samples] == 0]:
            columns[sample] = highs.getNumCol()
            highs.addCol(0, 0, np.inf, 1, [budget], [1 / states.tail])
        terms, upper = states.rows(values[:, samples].argmax(axis=0), grid.wind[samples])
        ones = np.ones(len(samples))
        overshoots = sparse.coo_array((-ones, (np.arange(len(samples)), columns[samples] - quantile - 1)))
        add_rows(
            sparse.hstack([sparse.coo_array(np.column_stack([terms, -ones])), overshoots]), -np.inf, upper
        )
