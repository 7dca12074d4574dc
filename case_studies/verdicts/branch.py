"""Solves one smooth branch of a problem, by SciPy's LP solver or by SLSQP.

A branch gives each sample one path set, and each concave kink one piece. That overstates every function,
so what is feasible on a branch is feasible. A convex problem has one branch, which is exact.

Kinks become variables t, above both pieces or, if concave, below the chosen one. Superquantiles enter by
the cuts sum_n share[n] g[n, member[n]] <= 0 of Kuenzi-Bay and Mayer (2006), of which there are finitely many.
Each cut is scaled by itself, so limit states that are 1e9 apart never meet a solver's absolute tolerance.
"""

import numpy as np
from scipy import optimize

from case_studies.verdicts.problem import Problem, tail

# Cuts are kept this far inside, which is above the solvers' tolerances and far below the judge's.
_MARGIN = 2e-8
_MOST_CUTS = 150
_LP_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


class Branch:
    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        """The branch that is exact at `x`."""
        p = self.problem = problem
        self._terms = p.terms(x)
        paths = [s.on_paths(s.limit_states(p.samples, self._terms)).argmin(axis=0) for s in p.systems]
        self._members = [system.path_sets[path] for system, path in zip(p.systems, paths)]
        sides = [int((k.pieces @ np.append(1, x)).argmax()) * k.is_concave for k in p.kinks]
        self.key = (tuple(sides), *(path.tobytes() for path in paths))
        self._rows = list(p.rows)
        for number, (kink, side) in enumerate(zip(p.kinks, sides)):
            rows = np.zeros((2, len(p.cost)))
            rows[:, : 1 + p.size], rows[:, 1 + p.size + number] = kink.pieces, -1
            self._rows += [-rows[side]] if kink.is_concave else list(rows)
        self._cuts: list[np.ndarray] = []

    def minimize(
        self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray, cutoff: float = np.inf
    ) -> np.ndarray | None:
        """The best design in a box, with integers relaxed, if one below `cutoff` is found."""
        p = self.problem
        if not self._cuts:
            self._cuts += [cut for _, cut in self._tails(self._terms)]
        y, free = p.lifted(start.clip(lower, upper)), np.full(len(p.kinks), np.inf)
        lower, upper = np.append(lower, -free), np.append(upper, free)
        for _ in range(_MOST_CUTS):
            y = self._master(lower, upper, y)
            if y is None or p.cost @ (terms := p.lifted_terms(y)) >= cutoff:
                return None
            cuts = [cut for value, cut in self._tails(terms) if value > 0]
            if not cuts:
                return y[: p.size]
            if all(any(np.array_equal(cut, known) for known in self._cuts) for cut in cuts):
                return None
            self._cuts += cuts
        return None

    def _tails(self, terms: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Each system's superquantile on this branch, and its cut."""
        p, found = self.problem, []
        for system, members in zip(p.systems, self._members):
            states = np.where(members, system.limit_states(p.samples, terms), -np.inf)
            values = states.max(axis=1)
            worst, shares = tail(values, p.weights, system.target)
            is_largest = states[worst].argmax(axis=1) == np.arange(len(system.factors))[:, None]
            means = (is_largest * shares * system.factors[:, None]) @ p.samples[worst]
            cut = np.einsum("jf,jft->t", means, system.coefficients)
            if cut.any():
                cut /= np.abs(cut).max()
                cut[0] += _MARGIN
            found.append((float(shares @ values[worst]), cut))
        return found

    def _master(self, lower: np.ndarray, upper: np.ndarray, y: np.ndarray) -> np.ndarray | None:
        p, is_free = self.problem, lower < upper
        rows, equations = np.array(self._rows + self._cuts), np.reshape(p.equations, (-1, len(p.cost)))
        # SLSQP fails on constraints that no free variable enters.
        moves = np.array([False, *is_free, *(is_free[c.i] or is_free[c.j] for c in p.curves)])
        is_live_row, is_live_equation = rows[:, moves].any(axis=1), equations[:, moves].any(axis=1)
        if not _holds(rows[~is_live_row], equations[~is_live_equation], p.lifted_terms(y)):
            return None
        if not is_free.any():
            return y
        rows, equations = rows[is_live_row], equations[is_live_equation]
        if not p.curves:
            found = optimize.linprog(
                p.cost[1:],
                *(rows[:, 1:], -rows[:, 0], equations[:, 1:], -equations[:, 0]),
                bounds=np.column_stack([lower, upper]),
                options=_LP_OPTIONS,
            )
            return found.x.clip(lower, upper) if found.success else None
        y = self._slsqp(rows, equations, lower, upper, y)
        return y if _holds(rows, equations, p.lifted_terms(y)) else None

    def _slsqp(
        self, rows: np.ndarray, equations: np.ndarray, lower: np.ndarray, upper: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        p, is_free = self.problem, lower < upper
        linear = np.eye(1 + len(y), len(y), -1)

        def whole(z: np.ndarray) -> np.ndarray:
            filled = y.copy()
            filled[is_free] = z
            return filled.clip(lower, upper)

        def terms(z: np.ndarray) -> np.ndarray:
            return p.lifted_terms(whole(z))

        def slopes(z: np.ndarray) -> np.ndarray:
            at = whole(z)
            return np.vstack([linear, *(curve.slope(at) for curve in p.curves)])[:, is_free]

        constraints = [
            {"type": kind, "fun": lambda z, a=a: -a @ terms(z), "jac": lambda z, a=a: -a @ slopes(z)}
            for kind, a in (("ineq", rows), ("eq", equations))
            if len(a)
        ]
        found = optimize.minimize(
            lambda z: p.cost @ terms(z),
            y[is_free],
            jac=lambda z: p.cost @ slopes(z),
            method="SLSQP",
            bounds=optimize.Bounds(lower[is_free], upper[is_free]),
            constraints=constraints,
            options={"ftol": 1e-11, "maxiter": 60},
        )
        return whole(found.x)


def _holds(rows: np.ndarray, equations: np.ndarray, terms: np.ndarray) -> bool:
    """Loosely, since the next cut may mend it, and a witness is verified in the end."""
    return bool((rows @ terms <= 1e-6).all() and (np.abs(equations @ terms) <= 1e-6).all())
