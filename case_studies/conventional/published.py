"""Problems with known optima, and their designs' true reliability by quadrature or a closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import integrate, stats

from case_studies import beam, column, three_modes
from pyomo_sborm import RandomVector, ReliabilityConstraint

NORMAL, HEAVY = stats.norm(10, 2), stats.lognorm(1.2)


def unlike_tails(size: int = 1_000_000) -> pyo.ConcreteModel:
    """A light and a heavy tail in series, on which no buffered target gives the conventional optimum."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["light", "heavy"], bounds=(0, 200))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.v = RandomVector({"light": NORMAL, "heavy": HEAVY}, size=size)
    m.safe = ReliabilityConstraint(limit_states={name: m.v[name] <= m.x[name] for name in m.x}, target=0.01)
    return m


def over_normal(function: Callable[[np.ndarray], np.ndarray], mean: float, std: float) -> float:
    scores = np.linspace(-8, 8, 4001)
    return integrate.trapezoid(function(mean + std * scores) * stats.norm.pdf(scores), scores)


def column_truth(width: float, depth: float) -> list[float]:
    variances = np.log1p(np.array([0.1, 0.05, 0.01]) ** 2)
    log_medians, powers = np.log([0.6, 1e4, 3e3]) - variances / 2, np.array([1, 1, -2])
    margin = powers @ log_medians + np.log(np.pi**2 * width * depth**3 / 12 / column.SERVICE_LOAD)
    return [stats.norm.sf(margin / np.sqrt(powers**2 @ variances))]


def three_modes_truth(mean_a: float, mean_b: float) -> list[float]:
    b = stats.norm(mean_b, 0.6)

    def in_ellipse(a: np.ndarray) -> np.ndarray:  # 5 b^2 + (6 a - 16) b + 5 a^2 - 64 a + 124 < 0
        reach = np.sqrt(np.maximum(0, (6 * a - 16) ** 2 - 20 * (5 * a**2 - 64 * a + 124)))
        return b.cdf((16 - 6 * a + reach) / 10) - b.cdf((16 - 6 * a - reach) / 10)

    given_a = [lambda a: b.cdf(20 / a**2), in_ellipse, lambda a: b.sf((75 - a**2) / 8)]
    return [over_normal(function, mean_a, 0.6) for function in given_a]


def beam_truth(w: float, t: float) -> list[float]:
    """Of the stress, of the deflection, and of either. Given the loads, the two are independent."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    sideways, down = 500 + 100 * nodes[:, None], 1000 + 100 * nodes
    yields = stats.norm.cdf(600 * down / (w * t**2) + 600 * sideways / (w**2 * t), 4e4, 2e3)
    sags = stats.norm.cdf(4e6 / (2.2535 * w * t) * np.hypot(down / t**2, sideways / w**2), 2.9e7, 1.45e6)
    return [weights @ p @ weights / (2 * np.pi) for p in (yields, sags, yields + sags - yields * sags)]


class Known(NamedTuple):
    build: Callable[[int], pyo.ConcreteModel]
    best_cost: float
    #: From the design to the true failure probability of each constraint.
    truth: Callable[..., list[float]]


KNOWN = {
    "column": Known(column.build, column.PUBLISHED_COST, column_truth),
    "three_modes": Known(three_modes.build, three_modes.PUBLISHED_COST, three_modes_truth),
    "beam": Known(beam.build, beam.PUBLISHED_COST, lambda w, t: beam_truth(w, t)[:2]),
    "unlike_tails": Known(unlike_tails, 33.230, lambda a, b: [1 - NORMAL.cdf(a) * HEAVY.cdf(b)]),
}


def solved_design(m: pyo.ConcreteModel) -> np.ndarray:
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    return np.array([variable.value for variable in m.component_data_objects(pyo.Var)])


def beam_in_other_units(size: int, factors: np.ndarray) -> np.ndarray:
    m = beam.build(size, as_system=True)
    for limit_state, factor in zip(m.safe.limit_states.values(), factors):
        limit_state.set_value(float(factor) * limit_state.expr)
    return solved_design(m)


def report(size: int = 1_000_000) -> None:
    print("| Problem | Known cost | Found | Difference | Target β | True β |\n| --- |" + " ---: |" * 5)
    for name, (build, best, truth) in KNOWN.items():
        betas = stats.norm.isf(truth(*solved_design(m := build(size))))
        print(
            f"| {name} | {best:.5g} | {m.cost():.5g} | {m.cost() / best - 1:+.2%} | "
            f"{next(iter(m.safe.values())).beta:.3f} | {', '.join(f'{beta:.3f}' for beta in betas)} |"
        )
    raw = beam_in_other_units(size, np.ones(2))
    factors = [(1e-6, 1e6), (1e6, 1e-6), *10 ** np.random.default_rng(0).uniform(-6, 6, (4, 2))]
    change = max(np.abs(beam_in_other_units(size, pair) / raw - 1).max() for pair in factors)
    print(
        f"\nThe beam as one system: area {raw.prod():.4f}, true β {stats.norm.isf(beam_truth(*raw)[2]):.3f}."
    )
    print(f"In {len(factors)} other pairs of units, its design changes by at most {change:.1e}.")
