import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.util.check_units import assert_units_consistent
from pytest import approx
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, ModelingError, RandomVector, all_of
from tests.plugins.models import A, B, capacity_cost, capacity_model, loaded_model, solve, superquantile


@pytest.mark.parametrize("skip", [pyo.Constraint.Skip, pyo.Block.Skip, BufferedReliabilityConstraint.Skip])
def test_indexed_constraints_have_their_own_targets_and_may_be_skipped(skip):
    m = loaded_model()
    m.T = pyo.RangeSet(3)
    m.z = pyo.Var(m.T, ["a", "b"], bounds=(0, 50))
    m.cost.set_value(sum(m.z.values()))
    m.safe = BufferedReliabilityConstraint(
        m.T,
        ["a", "b"],
        limit_states=lambda m, t, k: skip if t == 2 else {k: m.v[k] - m.z[t, k]},
        target=lambda m, t, k: t / 10,
    )
    m.safe[3, "b"].deactivate()
    solve(m)
    assert len(m.safe) == 4 and (2, "a") not in m.safe
    expected = [superquantile(A, 0.1), superquantile(B, 0.1), 0, 0, superquantile(A, 0.3), 0]
    assert [z.value for z in m.z.values()] == approx(expected)
    m.safe[3, "b"].activate()
    solve(m)
    assert m.z[3, "b"].value == approx(superquantile(B, 0.3))
    m.safe.deactivate()
    solve(m)
    assert m.cost() == 0


def test_a_scalar_constraint_may_be_skipped():
    m = capacity_model()
    m.other = BufferedReliabilityConstraint(limit_states=lambda m: pyo.Constraint.Skip, target=0.1)
    solve(m)
    assert m.cost() == approx(capacity_cost())
    m.safe.deactivate()
    assert pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(m))


def test_nested_blocks_share_a_vector_or_have_their_own():
    m = loaded_model()

    @m.Block([1, 2])
    def site(b, i):
        b.z = pyo.Var(bounds=(0, 100))
        b.inner = pyo.Block()
        b.inner.w = RandomVector({"own": i * B})
        b.inner.safe = BufferedReliabilityConstraint(
            limit_states=lambda inner: [m.v["a"] + inner.w["own"] - b.z], target=0.1
        )

    m.cost.set_value(m.site[1].z + m.site[2].z)
    solve(m)
    assert [m.site[i].z.value for i in (1, 2)] == approx([superquantile(A + i * B, 0.1) for i in (1, 2)])
    m.site[2].deactivate()
    solve(m)
    assert m.site[2].z.value == 0

    m.site[1].cost = pyo.Objective(expr=m.site[1].z)
    m.site[1].z.value = 0
    solve(m.site[1])
    assert m.site[1].z.value == approx(superquantile(A + B, 0.1))


def test_a_superquantile_is_minimized_through_a_free_variable():
    m = loaded_model()
    m.level = pyo.Var()
    m.split = pyo.Constraint(expr=m.x + m.y == 1)
    m.cost.set_value(m.level)
    loss = m.x * (m.v["a"] - 4) + m.y * m.v["b"]
    m.risk = BufferedReliabilityConstraint(limit_states=loss - m.level, target=0.1)
    solve(m)
    best = min(superquantile(s * (A - 4) + (1 - s) * B, 0.1) for s in np.linspace(0, 1, 501))
    assert m.level.value == approx(best, rel=1e-5)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_a_disjunctive_host_is_solved_once_transformed(name):
    m = capacity_model()
    m.either = Disjunction(expr=[[m.x <= 5], [m.x >= 12]])
    with pytest.raises(ModelingError, match=r"gdp\.bigm"):
        solve(m)
    pyo.TransformationFactory(name).apply_to(m)
    solve(m)
    assert (m.x.value, m.y.value) == approx((12, superquantile(A, 0.1) - 12))


def test_a_disjuncts_binary_switches_a_limit_state():
    m = loaded_model()
    m.either = Disjunction(expr=[[m.y <= 0], [m.y >= 35]])
    chosen = m.either.disjuncts[0].binary_indicator_var
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["a"] - m.x - 100 * (1 - chosen), target=0.1)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    solve(m)
    assert m.cost() == approx(2 * superquantile(A, 0.1))
    assert m.either.disjuncts[0].indicator_var.value is True


def test_integers_in_a_parallel_system_match_enumeration():
    m = loaded_model()
    m.x.domain = m.y.domain = pyo.Integers
    m.x.setlb(7)
    m.safe = BufferedReliabilityConstraint(
        limit_states={1: m.v["a"] - m.x, 2: m.v["b"] - m.y}, failure=all_of(1, 2), target=0.1
    )
    solve(m)
    designs = [(x, y) for x in range(7, 16) for y in range(14)]
    assert m.cost() == min(2 * x + y for x, y in designs if superquantile(np.minimum(A - x, B - y), 0.1) <= 0)


def test_an_abstract_model_takes_data_more_than_once(tmp_path):
    m = pyo.AbstractModel()
    m.K = pyo.Set()
    m.scale = pyo.Param(m.K)
    m.risk = pyo.Param(m.K, mutable=True)
    m.x = pyo.Var(m.K)
    m.cost = pyo.Objective(rule=lambda m: sum(m.x.values()))
    m.v = RandomVector(lambda m: {k: m.scale[k] * A for k in m.K})
    m.g = pyo.Expression(m.K, rule=lambda m, k: m.v[k] - m.x[k])
    m.each = BufferedReliabilityConstraint(m.K, limit_states=lambda m, k: m.g[k], target=m.risk)
    m.all = BufferedReliabilityConstraint(limit_states=m.g, failure=lambda m: all_of(*m.K), target=0.5)
    (tmp_path / "d.dat").write_text("param: K: scale risk := p 1 0.1 q 2 0.2;")
    first = m.create_instance(str(tmp_path / "d.dat"))
    second = m.create_instance({None: {"K": {None: ["r"]}, "scale": {"r": 3}, "risk": {"r": 0.3}}})
    solve(first)
    solve(second)
    assert first.cost() == approx(superquantile(A, 0.1) + 2 * superquantile(A, 0.2))
    assert second.cost() == approx(3 * superquantile(A, 0.3))


@pytest.mark.parametrize("copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_independent(copied):
    m = capacity_model()
    m.each = BufferedReliabilityConstraint([1], limit_states=lambda m, i: m.v["b"] - 50, target=0.1)
    solve(m)
    copy = copied(m)
    copy.target = 0.2
    solve(copy)
    assert (m.cost(), copy.cost()) == approx((capacity_cost(0.1), capacity_cost(0.2)))
    with pytest.raises(Exception, match="sborm"):
        pyo.SolverFactory("highs").solve(copy)


def test_a_clone_shares_the_samples():
    m = capacity_model()
    assert m.clone().v._source is m.v._source


def test_changes_are_seen_by_the_next_solve():
    m, solver = capacity_model(), pyo.SolverFactory("sborm")

    def cost():
        pyo.assert_optimal_termination(solver.solve(m))
        return m.cost()

    assert cost() == approx(capacity_cost())
    m.cap, m.target = 5, 0.2
    assert cost() == approx(capacity_cost(0.2, 5))
    m.safe.target = 0.3
    assert cost() == approx(capacity_cost(0.3, 5))
    m.y.fix(1)
    assert cost() == approx(capacity_cost(0.3, 1))
    m.safe.limit_states["g"] = m.v["b"] - m.x
    assert cost() == approx(2 * superquantile(B, 0.3) + 1)


def test_units_are_checked_and_converted():
    pytest.importorskip("pint")
    u, m = pyo.units, pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e5), units=u.N)
    m.v = RandomVector({"load": A}, units=u.kN)
    m.cost = pyo.Objective(expr=m.x)
    m.floor = pyo.Constraint(expr=m.x >= u.convert(1 * u.kN, u.N))
    m.safe = BufferedReliabilityConstraint(limit_states=[u.convert(m.v["load"], u.N) - m.x], target=0.1)
    assert_units_consistent(m)
    solve(m)
    assert m.x.value == approx(1000 * superquantile(A, 0.1))
    m.safe.limit_states[0] = m.v["load"] - m.x
    with pytest.raises(Exception, match="nits"):
        assert_units_consistent(m)


def test_a_normal_load_matches_its_closed_form():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector({"load": stats.norm(5, 2)}, size=2**15, sampling="sobol")
    m.safe = BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.05)
    solve(m)
    assert m.x.value == approx(5 + 2 * stats.norm.pdf(stats.norm.isf(0.05)) / 0.05, rel=1e-3)


@pytest.mark.parametrize(
    ("others", "cut_sets"),
    [
        ({2: -1.0}, [(1,), (2,)]),
        ({2: 1.0}, [(1, 2)]),
        ({2: "same"}, [(1, 2), (2, 1), (1, 1)]),
        ({2: "other"}, [(1,), (1, 2), (1,)]),
    ],
)
def test_constants_ties_and_redundant_cut_sets_change_nothing(others, cut_sets):
    m = loaded_model()
    g = (m.v["a"] - m.x) / 100
    second = {"same": g, "other": m.v["b"] - m.y}.get(others[2], others[2])
    m.safe = BufferedReliabilityConstraint(limit_states={1: g, 2: second}, cut_sets=cut_sets, target=0.1)
    m.slack = BufferedReliabilityConstraint(limit_states=m.v["b"] - 5 * m.x, target=0.1)
    solve(m)
    assert m.cost() == approx(2 * superquantile(A, 0.1), rel=1e-5)


def test_tied_samples_count_in_part():
    m = loaded_model()
    m.w = RandomVector({"load": np.round(A / 4)})
    m.safe = BufferedReliabilityConstraint(limit_states=m.w["load"] - m.x, target=0.1)
    solve(m)
    assert m.x.value == approx(superquantile(np.round(A / 4), 0.1))
