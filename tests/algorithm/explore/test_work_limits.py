"""Counts of work that would grow without the limits on exploring."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, black_box
from pyomo_sborm.algorithm.explore.outer_approximation import OuterApproximation
from pyomo_sborm.algorithm.explore.separable import SeparableModel
from pyomo_sborm.algorithm.masters import highs
from pyomo_sborm.algorithm.masters.highs import HighsMaster
from tests.algorithm.explore.catalogues import sagging
from tests.algorithm.truth import solve, superquantile

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")

LOADS = np.linspace(10, 20, 40)
NEEDED = superquantile(LOADS, 0.05)


def bolts(count, most):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(count), bounds=(1, most), domain=pyo.Integers, initialize=1)
    m.cost = pyo.Objective(expr=sum(m.n.values()))
    m.v = RandomVector({"load": LOADS})
    m.safe = BufferedReliabilityConstraint(limit_states={0: m.v["load"] / m.n[0] <= 1}, target=0.05)
    return m


def calls_of(owner, name, monkeypatch):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: calls.append(args[0]) or method(*args, **kwargs))
    return calls


def test_a_long_range_is_read_on_a_grid():
    m = bolts(1, 1500)
    m.safe.limit_states[0] = black_box(lambda x, v: v[0] / x[0] - 1, variables=[m.n[0]], random=[m.v["load"]])
    counts = solve(m).extra_info.counts
    assert m.cost() == np.ceil(NEEDED) and counts["black_box_function_calls"] < 1000


def test_too_many_alternatives_are_not_read(monkeypatch):
    reads, m = calls_of(SeparableModel, "_read", monkeypatch), bolts(33, 63)
    m.cost.set_value(sum(n**2 for n in m.n.values()))
    m.n[0].value = np.ceil(NEEDED)
    monkeypatch.setattr(OuterApproximation, "suggestions", lambda self: iter(()))
    solve(m, subsolver="highs")
    assert m.cost() == np.ceil(NEEDED) ** 2 + 32 and not reads


def test_suggestions_that_keep_failing_are_given_up(monkeypatch):
    monkeypatch.setattr(OuterApproximation, "suggestions", lambda self: itertools.repeat(np.array([25.0])))
    m = bolts(1, 30)
    solve(m, iteration_limit=300)
    assert m.cost() == np.ceil(NEEDED)


def test_cuts_of_the_separable_model_that_never_settle_are_given_up(monkeypatch):
    rounds = itertools.count()
    monkeypatch.setattr(SeparableModel, "_add_cuts", lambda *_: next(rounds) < 1000)
    solve(m := bolts(1, 30))
    assert m.cost() == np.ceil(NEEDED) and next(rounds) < 200


def test_the_ranges_of_many_variables_are_not_sought_for_starts(monkeypatch):
    programs, m = calls_of(HighsMaster, "solve", monkeypatch), bolts(210, 9)
    m.n.domain = pyo.Reals
    m.room = pyo.Constraint(expr=sum(m.n.values()) <= 400)
    m.safe.limit_states[0] = m.v["load"] - sum(m.n.values())
    solve(m, starts=2, threads=1)
    assert m.cost() == pytest.approx(210) and len(programs) < 210


def test_a_program_that_proves_nothing_takes_few_nodes(monkeypatch):
    """Closing the gaps of this catalogue's programs takes many thousands."""
    plain, rng, nodes = highs.run, np.random.default_rng(2), []

    def counting(solver, is_integer):
        plain(solver, is_integer)
        nodes.append(solver.getInfo().mip_node_count)
        assert nodes[-1] < 400

    monkeypatch.setattr(highs, "run", counting)
    prices, flexibilities = rng.uniform(1, 2, 12), rng.uniform(0.2, 2, 12)
    solve(sagging(np.geomspace(1, 60, 20), prices, flexibilities, rng.lognormal(0, 0.1, 200)))
    assert max(nodes) >= 200
