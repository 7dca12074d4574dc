import networkx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import stats

from case_studies import substation
from pyomo_sborm import (
    BufferedReliabilityConstraint,
    ModelingError,
    RandomVector,
    all_of,
    any_of,
    disconnected,
    explain,
)
from tests.analysis.small_models import capacity, solve, two_members


def on_entries(source, target, *, vector=None, **system):
    m = pyo.ConcreteModel()
    m.v = RandomVector(source, **(vector or {}))
    m.safe = BufferedReliabilityConstraint(limit_states={q: m.v[q] for q in m.v}, target=target, **system)
    return m


def test_tables_match_a_listing_of_the_cut_sets():
    u = pd.DataFrame(np.random.default_rng(0).random((20_050, 12)), columns=list(substation.inputs()))
    m = substation.build(u, target=0.01)
    for kind, time in zip(substation.TYPES, [5, 5.5, 5.4, 5.2, 3, 5.1]):
        m.testing[kind] = time
    g = {
        q: 365 + np.log(u[f"u{q}"].to_numpy()) / (18 * np.exp(-2 * m.testing[kind].value))
        for q, kind in substation.TYPE_OF.items()
    }
    system = np.max([np.min([g[q] for q in cut], axis=0) for cut in substation.CUT_SETS], axis=0)
    worst = np.argsort(-system)[:201]
    cuts = [max(substation.CUT_SETS, key=lambda cut: sorted(g[q][n] for q in cut)) for n in worst]
    critical = [min(cut, key=lambda q: g[q][n]) for n, cut in zip(worst, cuts)]
    shares = np.array([1] * 200 + [0.5]) / 200.5

    why = explain(m.safe)

    assert why.samples.index.tolist() == worst.tolist()
    assert why.samples["value"].to_numpy() == pytest.approx(system[worst])
    assert why.samples["share"].to_numpy() == pytest.approx(shares)
    assert why.samples["cut_set"].tolist() == cuts
    assert why.samples["limit_state"].tolist() == critical
    assert why.samples["v[u10]"].tolist() == u["u10"][worst].tolist()
    assert why.cut_sets["share"].to_dict() == pytest.approx(
        {cut: shares @ [found == cut for found in cuts] for cut in cuts}
    )
    assert why.limit_states["share"].to_dict() == pytest.approx(
        {q: shares @ np.equal(critical, q) for q in g}
    )
    assert why.cut_sets["share"].sum() == pytest.approx(1)
    assert why.limit_states["share"].sum() == pytest.approx(1)


def test_a_trillion_cut_sets_are_not_listed():
    failure = all_of(any_of(range(10 * group, 10 * group + 10)) for group in range(12))
    data = np.random.default_rng(1).normal(-2, 1, size=(3000, 120))
    why = explain(on_entries(data, 0.05, failure=failure).safe)
    expected = data.reshape(-1, 12, 10).argmax(axis=2) + 10 * np.arange(12)
    assert why.samples["cut_set"].tolist() == list(map(tuple, expected[why.samples.index].tolist()))
    assert why.cut_sets["share"].sum() == pytest.approx(1)


def test_cut_sets_of_a_network_are_minimal_cuts():
    graph = networkx.grid_2d_graph(3, 4)
    graph = networkx.convert_node_labels_to_integers(graph)
    source = {edge: stats.norm(-1) for edge in graph.edges}
    m = on_entries(source, 0.05, vector={"size": 2000}, failure=disconnected(graph, 0, 11))
    cuts = explain(m.safe).cut_sets.index

    def is_cut(edges):
        return not networkx.has_path(networkx.restricted_view(graph, [], edges), 0, 11)

    assert len(cuts) > 5
    assert all(is_cut(cut) and not any(is_cut(set(cut) - {edge}) for edge in cut) for cut in cuts)


def test_weights_act_as_repeats():
    rng = np.random.default_rng(2)
    data, counts = rng.normal(-2, 1, (500, 3)), rng.integers(0, 4, 500)
    cut_sets = [(0,), (1, 2)]
    weighted = explain(on_entries(data, 0.1, vector={"weights": counts}, cut_sets=cut_sets).safe)
    repeated = explain(on_entries(data.repeat(counts, axis=0), 0.1, cut_sets=cut_sets).safe)
    assert weighted.limit_states["share"].to_dict() == pytest.approx(repeated.limit_states["share"].to_dict())
    assert counts[weighted.samples.index].min() > 0


def test_samples_tied_at_the_quantile_share_what_is_left():
    data = {"a": [1.0] + [-1] * 30 + [-5] * 69, "b": [-5.0] * 31 + [-1] * 60 + [-5] * 9}
    why = explain(on_entries(data, 0.04).safe)
    assert why.limit_states["share"].to_dict() == pytest.approx({"a": 0.25 + 0.75 / 3, "b": 0.75 * 2 / 3})
    assert len(why.samples) == 91


@pytest.mark.parametrize("cut_sets", [[("a",), ("b",)], [("a", "b")]])
def test_limit_states_tied_up_to_rounding_take_turns(cut_sets):
    load = np.random.default_rng(3).normal(-2, 1, 2000)
    why = explain(on_entries({"a": load, "b": load + 1e-12}, 0.05, cut_sets=cut_sets).safe)
    assert why.limit_states["share"].to_dict() == pytest.approx({"a": 0.5, "b": 0.5})


def test_entries_of_several_vectors_in_a_long_tail():
    m = pyo.ConcreteModel()
    m.u = RandomVector({"unused": stats.norm(), "load": stats.norm()}, size=300_000)
    m.w = RandomVector({"load": stats.expon()})
    m.safe = BufferedReliabilityConstraint(limit_states=m.w["load"] - 2 * m.u["load"] - 9, target=0.3)
    samples = explain(m.safe).samples
    assert list(samples.columns[4:]) == ["w[load]", "u[load]"]
    assert np.array_equal(samples["u[load]"], m.u.to_frame()["load"][samples.index])
    assert np.allclose(samples["value"], samples["w[load]"] - 2 * samples["u[load]"] - 9)


def maximizing():
    m = two_members(nonlinear=True)
    m.cost.deactivate()
    m.profit = pyo.Objective(expr=100 - m.a**2 - 3 * m.b, sense=pyo.maximize)
    return m


def two_constraints():
    m = two_members()
    m.other = BufferedReliabilityConstraint(limit_states=m.v["p"] + m.v["q"] - m.b, target=0.08)
    return m


MODELS = {
    "linear": two_members,
    "nonlinear": lambda: two_members(nonlinear=True),
    "parallel": lambda: two_members(nonlinear=True, cut_sets=[("a", "b")]),
    "maximizing": maximizing,
    "two constraints": two_constraints,
}


@pytest.mark.parametrize("kind", MODELS)
def test_marginal_costs_match_solving_again(kind):
    m = MODELS[kind]()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    objective = next(m.component_data_objects(pyo.Objective, active=True))
    results = solve(m)
    constraints = [m.safe, m.other] if kind == "two constraints" else [m.safe]
    reported = [
        (explain(constraint, results).marginal_cost, m.dual[constraint]) for constraint in constraints
    ]
    for constraint, (marginal_cost, dual) in zip(constraints, reported):
        target, costs = constraint.target(), []
        for factor in (1.01, 0.99):
            constraint.target.set_value(factor * target)
            solve(m)
            costs.append(objective())
        constraint.target.set_value(target)
        assert marginal_cost == dual == pytest.approx((costs[0] - costs[1]) / (0.02 * target), rel=0.02)
        assert marginal_cost * int(objective.sense) < 0


def test_a_slack_constraint_costs_nothing():
    m = capacity()
    m.x.setlb(6)
    why = explain(m.safe, SolverFactory("sborm").solve(m))
    assert why.marginal_cost == 0
    assert why.samples["share"].sum() == pytest.approx(1)
    assert "marginal cost 0" in repr(why)


def test_printing_is_short_and_names_everything():
    m = two_members()
    text = repr(explain(m.safe, solve(m)))
    for part in ("safe: buffered probability 5.000e-02", "401 of 8,010", "factor", "v[q]", "and 398 more"):
        assert part in text
    assert len(text.splitlines()) < 40


def test_bad_arguments_are_named():
    m = two_constraints()
    m.each = BufferedReliabilityConstraint([1, 2], limit_states={"g": m.v["p"] - 9}, target=0.1)
    m.other.deactivate()
    results = solve(m)
    with pytest.raises(ModelingError, match="not a ConcreteModel"):
        explain(m)
    with pytest.raises(ModelingError, match="'each' is indexed"):
        explain(m.each)
    with pytest.raises(ModelingError, match="this dict is not"):
        explain(m.safe, {})
    with pytest.raises(ModelingError, match="'other' was not in the solve"):
        explain(m.other, results)
    m.a = 7
    with pytest.raises(ModelingError, match="do not hold the design"):
        explain(m.safe, results)
    m.a = None
    with pytest.raises(ModelingError, match="'a', which has no value"):
        explain(m.safe)
