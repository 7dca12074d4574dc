"""Properties of the subproblem on random systems, against the paper's formulas written out in full."""

from contextlib import closing
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.algorithm.bundle.center import Center
from pyomo_sborm.algorithm.bundle.parameters import BundleParameters
from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.search.job import Job
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.evaluation.runner import Runner

SAMPLES, TARGET = 150, 0.107


class Case:
    """Limit states v_q + (a_q @ x) w + b_q x_0^2, a convex quadratic cost, and weights for odd seeds."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.x, self.c = rng.uniform(-1, 1, 3), rng.normal(size=3)
        self.theta, self.weight = 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(-2, 1)
        a, b, v, w = (
            rng.normal(size=(5, 3)),
            rng.normal(size=5),
            rng.normal(size=(5, SAMPLES)),
            rng.random(SAMPLES),
        )
        a *= rng.random(a.shape) < 0.6
        weights = rng.uniform(0.5, 2, SAMPLES) if seed % 2 else np.ones(SAMPLES)
        subsets = [set(s) for size in (1, 2, 3) for s in combinations(range(5), size)]
        drawn = [subsets[i] for i in rng.choice(len(subsets), rng.integers(1, 8), replace=False)]
        self.cut_sets = [sorted(s) for s in drawn if not any(other < s for other in drawn)]

        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(-3, 3), initialize=dict(enumerate(self.x)))
        m.cost = pyo.Objective(expr=self.cost(list(m.x.values())))
        m.v = RandomVector(
            {"w": w} | {f"v{q}": v[q] for q in range(5)}, weights=weights if seed % 2 else None
        )
        limit_states = {
            q: m.v[f"v{q}"] + sum(a[q, i] * m.x[i] for i in range(3)) * m.v["w"] + b[q] * m.x[0] ** 2
            for q in set().union(*self.cut_sets)
        }
        m.safe = BufferedReliabilityConstraint(
            limit_states=limit_states, cut_sets=self.cut_sets, target=TARGET
        )
        translation = translate(m)
        self.positions = [variable.index() for variable in translation.host.variables]
        with closing(Runner(1, lambda: None)) as runner:
            job = Job(
                translation.problem, Settings(BundleParameters(), method="proximal_bundle"), runner, Limits()
            )
            search = Search(job, self.x[self.positions])
            self.center = Center(search, search.begin())
        self.subproblem = self.center.subproblem(self.theta, self.weight)

        g = v + np.outer(a @ self.x, w) + (b * self.x[0] ** 2)[:, None]
        slopes = a[:, None, :] * w[:, None] + np.outer(2 * b * self.x[0], [1, 0, 0])[:, None, :]
        worst = np.argsort(-np.max([g[s].min(axis=0) for s in self.cut_sets], axis=0))
        p = weights[worst] / weights.sum()
        count = np.searchsorted(p.cumsum(), 2 * TARGET) + 1
        self.g, self.slopes, self.p = g[:, worst[:count]], slopes[:, worst[:count]], p[:count]

    def cost(self, x):
        return sum(c * entry for c, entry in zip(self.c, x)) + (x[0] - x[1] + 0.5 * x[2]) ** 2

    def steps(self, count):
        return self.rng.normal(size=(count, 4)) * 10 ** self.rng.uniform(-3, 0.5, (count, 1))

    def written_out(self, step):
        """Equation (13) less the cost at the center, and theta Lambda."""
        move, gamma = np.empty(3), self.center.gammas[0] + step[3]
        move[self.positions] = step[:3]
        least = np.array([(self.g + self.slopes @ move)[s].min(axis=0) for s in self.cut_sets])
        excess = gamma + self.p @ np.maximum(0, least.max(axis=0) - gamma) / TARGET + self.center.margins[0]
        value = self.cost(self.x + move) - self.cost(self.x) + self.theta * max(0, excess)
        return value + self.weight / 2 * step @ step, self.theta * self.p @ (gamma - least).sum(
            axis=0
        ) / TARGET

    def parts(self, step):
        """The values of f1 and f2, and their subgradients as rows."""
        found = self.subproblem(step)
        return (
            np.array([found.difference + found.second, found.second]),
            np.array([found.slope + found.second_slope, found.second_slope]),
        )


@pytest.fixture(scope="module", params=range(24))
def case(request):
    return Case(request.param)


def test_the_difference_is_equation_12_plus_the_proximal_term(case):
    for step in case.steps(20):
        first, second = case.parts(step)[0]
        assert first - second == pytest.approx(case.written_out(step)[0], abs=1e-9)


def test_the_second_part_is_theta_lambda_up_to_an_affine_function(case):
    def rest(step):
        return case.written_out(step)[1] - case.subproblem(step).second

    for one, other in zip(case.steps(10), case.steps(10)):
        assert rest((one + other) / 2) == pytest.approx((rest(one) + rest(other)) / 2, abs=1e-9)


def test_both_parts_are_convex(case):
    for one, other, share in zip(case.steps(20), case.steps(20), case.rng.random(20)):
        chord = share * case.parts(one)[0] + (1 - share) * case.parts(other)[0]
        assert (case.parts(share * one + (1 - share) * other)[0] <= chord + 1e-9).all()


def test_subgradients_are_valid_near_and_far(case):
    for step in [np.zeros(4), *case.steps(6)]:
        values, slopes = case.parts(step)
        for move in case.steps(8):
            assert (case.parts(step + move)[0] >= values + slopes @ move - 1e-9).all()


def test_the_predicted_decrease_is_real_and_never_negative(case):
    step = case.center.step(case.theta, case.weight, np.inf)
    move = step.x - case.center.point.x
    gamma_move = np.sqrt(max(0, step.squared_length - move @ move))
    decreases = [
        case.written_out(np.zeros(4))[0] - case.written_out(np.append(move, sign * gamma_move))[0]
        for sign in (1, -1)
    ]
    assert step.predicted_decrease >= 0
    assert min(abs(step.predicted_decrease - decrease) for decrease in decreases) < 1e-5
