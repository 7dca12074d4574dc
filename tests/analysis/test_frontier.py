import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, ModelingError, RandomVector, black_box, frontier
from pyomo_sborm.plugins.solver import LegacySbormSolver
from tests.analysis.small_models import capacity, solve, superquantile, two_members

TARGETS = [0.05, 0.2, 0.02, 0.1]


def state(m):
    return (
        [(v.value, v.stale, v.fixed) for v in m.component_data_objects(pyo.Var)],
        (str(m.safe.target.expr), m.safe.target()),
        [(id(row), dual) for row, dual in m.dual.items()],
        [(id(variable), value) for variable, value in m.safe._optimized_at],
        [id(solution) for solution in m.solutions.solutions],
        (m.v.fixed_size, len(m.v.to_frame())),
    )


def solved():
    m = capacity()
    m.unused = pyo.Var()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    return m


def test_costs_are_superquantiles_of_the_samples_for_the_tightest_target():
    m = capacity()
    table = frontier(m, TARGETS)
    load = m.v.to_frame(19_600)["load"].to_numpy()
    exact = [superquantile(load, target) for target in TARGETS]
    derivatives = [
        (superquantile(load, t * 1.001) - superquantile(load, t * 0.999)) / (0.002 * t) for t in TARGETS
    ]
    assert table.index.tolist() == TARGETS
    assert table["cost"].tolist() == pytest.approx(exact, rel=1e-6)
    assert table["x"].tolist() == pytest.approx(exact, rel=1e-6)
    assert table["marginal_cost"].tolist() == pytest.approx(derivatives, rel=0.01)
    assert table["buffered_probability"].tolist() == pytest.approx(TARGETS, rel=1e-5)
    assert table["failure_probability"].tolist() == pytest.approx([(load > x).mean() for x in table["x"]])
    assert set(table["status"]) == {"optimal"}


def test_unreachable_targets_are_rows(caplog):
    table = frontier(capacity(upper=3.6), TARGETS).sort_index()
    assert table["status"].tolist() == ["infeasible", "infeasible", "optimal", "optimal"]
    assert table.drop(columns="status").isna().mean(axis=1).tolist() == [1, 1, 0, 0]
    assert not caplog.records


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_nonconvex_frontier_is_monotone(sense):
    m = two_members(nonlinear=True, cut_sets=[("a", "b")])
    m.cost.sense, m.cost.expr = sense, int(sense) * m.cost.expr
    assert (np.diff(int(sense) * frontier(m, TARGETS)["cost"].sort_index()) < 0).all()


def spy_on_solves(monkeypatch, before):
    real = LegacySbormSolver.solve

    def spy(self, model, **options):
        return real(self, model, **options, **(before(model) or {}))

    monkeypatch.setattr(LegacySbormSolver, "solve", spy)


def test_each_solve_starts_from_the_tighter_design(monkeypatch):
    starts = []
    spy_on_solves(monkeypatch, lambda model: starts.append(model.x.value))
    designs = frontier(capacity(), TARGETS)["x"].sort_index().tolist()
    assert starts == [1, *designs[:-1]]


def test_a_worse_solve_gives_way_to_the_tighter_design(monkeypatch):
    spy_on_solves(monkeypatch, lambda model: model.x.setlb(20 if model.safe.target() == 0.1 else 0))
    table = frontier(capacity(), TARGETS)
    assert table.loc[0.1, "status"] == "feasible"
    assert table.loc[0.1, "x"] == table.loc[0.05, "x"] > table.loc[0.2, "x"]
    assert np.isnan(table.loc[0.1, "marginal_cost"])


def test_a_target_missed_from_the_start_is_tried_again_from_a_looser_design(monkeypatch):
    spy_on_solves(monkeypatch, lambda model: model.x.setub(3.6 if model.x.value == 1 else 50))
    table = frontier(capacity(), TARGETS)
    assert table["buffered_probability"].tolist() == pytest.approx(TARGETS, rel=1e-5)


def test_the_model_is_as_it_was():
    m = solved()
    before = state(m)
    frontier(m, TARGETS)
    assert state(m) == before
    assert not m.x.stale


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_the_model_is_as_it_was_after_an_interruption(monkeypatch, error):
    def interrupt(model):
        if model.safe.target() == 0.1:
            raise error

    m = solved()
    before = state(m)
    spy_on_solves(monkeypatch, interrupt)
    with pytest.raises(error):
        frontier(m, TARGETS)
    assert state(m) == before


def test_only_the_chosen_constraints_vary():
    m = capacity(target=0.08, size=10_000)
    m.y = pyo.Var([1, 2])
    m.cost.expr += m.y[1] + m.y[2]
    m.each = BufferedReliabilityConstraint(
        [1, 2], limit_states=lambda m, i: i * m.v["load"] - m.y[i], target=0.5
    )
    load = m.v.to_frame()["load"].to_numpy()
    table = frontier(m, [0.02, 0.1], m.each)
    assert table["x"].tolist() == pytest.approx([superquantile(load, 0.08)] * 2)
    assert table["y[2]"].tolist() == pytest.approx([2 * superquantile(load, t) for t in (0.02, 0.1)])
    with pytest.raises(ModelingError, match="several reliability constraints"):
        frontier(m, [0.1])


def test_a_block_with_a_black_box_and_a_variable_named_cost():
    m = pyo.ConcreteModel()
    m.cost = pyo.Var(bounds=(0, 20))
    m.part = pyo.Block()
    m.part.v = RandomVector({"load": stats.expon()}, size=4000)
    m.part.objective = pyo.Objective(expr=2 * m.cost)
    excess = black_box(lambda x, v: v - x, variables=m.cost, random=m.part.v["load"])
    m.part.safe = BufferedReliabilityConstraint(limit_states=excess, target=0.5)
    row = frontier(m.part, [0.1]).loc[0.1]
    exact = superquantile(m.part.v.to_frame()["load"].to_numpy(), 0.1)
    assert [row["cost"], row["cost (variable)"]] == pytest.approx([2 * exact, exact], rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"targets": 0.1}, "Give a list"),
        ({"targets": []}, "Give a list"),
        ({"targets": [0.1, 1]}, "strictly between"),
        ({"constraint": "safe"}, "the component itself"),
        ({"load_solutions": False}, "does not apply"),
        ({"strats": 2}, "Did you mean 'starts'"),
        ({"model": pyo.AbstractModel()}, "create_instance"),
        ({"model": pyo.ConcreteModel()}, "no active reliability constraint"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ModelingError, match=message):
        frontier(**{"model": capacity(), "targets": [0.1], **arguments})
