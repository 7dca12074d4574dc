"""The parts of adaptive sampling, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import special, stats

import pyomo_sborm as sborm
from case_studies.rare.cases import CASES
from pyomo_sborm.evaluation.rare.levels import Weighted, with_levels
from pyomo_sborm.evaluation.rare.modes import Modes
from pyomo_sborm.evaluation.rare.proposal import Proposal, Shifts
from pyomo_sborm.evaluation.rare.space import Coordinate, StandardSpace
from pyomo_sborm.evaluation.sampling.adaptive import AdaptiveSamples
from pyomo_sborm.evaluation.sampling.joint_distribution import JointDistribution
from pyomo_sborm.evaluation.statistics.intervals import widened


def test_the_weights_of_a_proposal_give_true_probabilities():
    proposal = Proposal(7, Shifts(np.float32([[5, 0, 0]]), np.ones(1)), 20_000, 40_000, 20_000)
    points = proposal.draw(np.random.default_rng(0))
    weights = 1 / proposal.density(points)
    assert weights.sum() == pytest.approx(1, rel=1e-9, abs=0.02)
    for is_inside in (points[0] > 5, points[2] < -5):  # by the center, and by the wide samples
        assert weights @ is_inside == pytest.approx(special.ndtr(-5), rel=0.2)


def test_levels_reach_what_the_proposal_does_not():
    proposal, estimates = Proposal(0.1, Shifts(np.empty((0, 8), np.float32), np.empty(0)), 2000, 0, 0), []

    def rate(points):
        return points.sum(axis=0, dtype=float)[None] / np.sqrt(8)

    for seed in range(10):
        points = proposal.draw(generator := np.random.default_rng(seed))
        batch = Weighted(points, rate(points), 1 / proposal.density(points))
        found = with_levels(batch, proposal, rate, 1e-8, generator)
        estimates.append(found.weights @ (found.ratings[0] > 5))
    assert np.mean(estimates) == pytest.approx(special.ndtr(-5), rel=0.25)


def test_each_mode_gets_a_center_near_its_mean():
    generator, means = np.random.default_rng(0), 6 * np.eye(8, dtype=np.float32)[:3]
    points = means.repeat(500, 0).T + generator.standard_normal((8, 1500), np.float32)
    modes = Modes(8)
    modes.fit(points, np.full(1500, 1 / 1500), 1e-8, np.zeros((1, 8), np.float32), generator)
    assert np.linalg.norm(modes.centers[:, None] - means, axis=2).min(axis=0).max() < 0.7


@pytest.mark.parametrize(
    "law", [stats.gumbel_r(3, 2), stats.gamma(3), stats.weibull_min(1.5), stats.t(4), stats.poisson(3)]
)
def test_quantiles_hold_far_out_in_both_tails(law):
    space = StandardSpace([Coordinate(0, JointDistribution([("a", law)]).groups[0], 0)])
    tail = special.ndtr(-7.0)
    assert space.entries(np.float32([[-7, 7]]))[0] == pytest.approx([law.ppf(tail), law.isf(tail)], rel=1e-9)


def test_replications_widen_an_interval_to_that_of_student():
    terms, numbers = np.array([1.0, 2, 3, 2]) * 1e-9, np.arange(4)
    samples = AdaptiveSamples(np.zeros((1, 4)), numbers[:1], 1, terms.copy(), numbers, 0.1, 0.0)
    factor = np.exp(stats.t(3).isf(0.025) * stats.sem(terms) / terms.mean())
    assert widened((8e-9, 8e-9), terms, numbers, samples, 0.95) == pytest.approx(
        (8e-9 / factor, 8e-9 * factor), rel=1e-9, abs=0
    )


def test_chains_carry_a_tail_that_has_no_center():
    m = CASES["sphere"].build(1e-5, 0, False)
    m.x[0] = stats.chi2(20).isf(1e-5)
    low, high = m.safe.evaluate(confidence=0.99).failure_probability_interval
    assert 0.7e-5 < low < 1e-5 < high < 1.4e-5


def test_like_modes_in_unlike_units_are_all_found():
    m = pyo.ConcreteModel()
    m.v = sborm.RandomVector([stats.norm()] * 16)
    pairs = [(a, b) for a in range(8) for b in range(8, 16)]
    states = [10.0 ** (i - 8) * (m.v[i] - 4) for i in range(16)]
    m.safe = sborm.ReliabilityConstraint(limit_states=dict(enumerate(states)), cut_sets=pairs, target=1e-7)
    assert m.safe.evaluate().failure_probability == pytest.approx((8 * special.ndtr(-4)) ** 2, rel=0.1)


def test_modes_hidden_in_one_formula_of_many_entries_are_all_found():
    m = pyo.ConcreteModel()
    m.v = sborm.RandomVector([stats.norm()] * 121)
    plain, *others = m.v.values()
    hidden = [30 * sborm.maximum(0, sum(others[first : first + 40]) / 40**0.5 - 5) for first in (0, 40, 80)]
    load = pyo.log(sum(pyo.exp(term) for term in [plain, *hidden]))
    m.safe = sborm.ReliabilityConstraint(limit_states=load <= 5.2, target=1e-7)
    true = special.ndtr(-np.log(np.exp(5.2) - 3)) + 3 * special.ndtr(-5 - 5.19 / 30)
    assert m.safe.evaluate(seed=2).failure_probability == pytest.approx(true, rel=0.12)
