import logging
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    ModelingError,
    RandomVector,
    ReliabilityConstraint,
    all_of,
    any_of,
    at_least,
    explain,
)
from tests.analysis.small_models import solve, superquantile

A, B, C = np.random.default_rng(0).normal(size=(3, 2000))
DATA = {"a": A, "b": B, "c": C}
each_kind = pytest.mark.parametrize("kind", [BufferedReliabilityConstraint, ReliabilityConstraint])


def one(m):
    return m.x >= m.v["a"]


def each(m, i):
    return -2, m.v[i] - m.x, 0


def model(base=pyo.ConcreteModel):
    m = base()
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector(DATA)
    m.one = pyo.Constraint(rule=one)
    m.each = pyo.Constraint(["b", "c"], rule=each)
    return m


def active(m):
    return [row.name for row in m.component_data_objects(pyo.Constraint, active=True, descend_into=False)]


def as_list(m):
    m.listed = pyo.ConstraintList()
    m.listed.add(m.v["a"] <= m.x)
    m.listed.add(m.v["b"] >= -m.x)
    return m.listed


def outside(values):
    return np.maximum(-1 - values, values - 1)


@each_kind
@pytest.mark.parametrize(
    "given, keys, system",
    [
        (lambda m: m.v["a"] <= m.x, ["g"], A - 1),
        (lambda m: m.v["a"] >= m.x, ["g"], 1 - A),
        (lambda m: m.v["a"] <= 2, ["g"], A - 2),
        (lambda m: pyo.inequality(-m.x, m.v["a"], m.x), [("g", "lower"), ("g", "upper")], outside(A)),
        (lambda m: pyo.inequality(-np.inf, m.v["a"], m.x), ["g"], A - 1),
        (lambda m: m.one, ["g"], A - 1),
        (lambda m: m.each["b"], [("g", "lower"), ("g", "upper")], outside(B)),
        (
            lambda m: m.each,
            [(i, s) for i in "bc" for s in ("lower", "upper")],
            np.maximum(outside(B), outside(C)),
        ),
        (lambda m: {"p": m.v[:]}, [("p", i) for i in "abc"], np.max([A, B, C], axis=0)),
        (as_list, [1, 2], np.maximum(A - 1, -1 - B)),
        (lambda m: [m.one, m.v["b"] - 3, m.v["c"] <= 2], [0, 1, 2], np.max([A - 1, B - 3, C - 2], axis=0)),
        (
            lambda m: {"p": as_list(m), "q": pyo.Constraint.Skip},
            [("p", 1), ("p", 2)],
            np.maximum(A - 1, -1 - B),
        ),
        (
            lambda m: {"p": (None, m.v["a"], m.x), "q": [m.v["b"] <= 2]},
            ["p", ("q", 0)],
            np.maximum(A - 1, B - 2),
        ),
        (lambda m: np.array([m.v["a"], m.v["b"]]) * 1 - m.x, [0, 1], np.maximum(A, B) - 1),
    ],
)
def test_each_form_gives_its_limit_states(kind, given, keys, system):
    m = model()
    m.safe = kind(limit_states=given, target=0.1)
    assert list(m.safe.limit_states) == keys
    evaluation = m.safe.evaluate()
    assert evaluation.failure_probability == pytest.approx(np.mean(system > 0))
    assert evaluation.superquantile == pytest.approx(superquantile(system, 0.1))


@each_kind
@pytest.mark.parametrize(
    "system, fails",
    [
        ({"cut_sets": [("one", "each")]}, (A > 1) & ((abs(B) > 1) | (abs(C) > 1))),
        ({"cut_sets": [(("each", "b"), ("each", "c")), ("one",)]}, (A > 1) | (abs(B) > 1) & (abs(C) > 1)),
        ({"failure": all_of("one", ("each", "b", "lower"))}, (A > 1) & (B < -1)),
        (
            {"failure": at_least(2, "one", ("each", "b"), ("each", "c"))},
            np.sum([A > 1, abs(B) > 1, abs(C) > 1], axis=0) >= 2,
        ),
        ({"failure": any_of("one", all_of("each", "none"))}, A > 1),
    ],
)
def test_gates_name_ranges_and_indexed_rows_as_one(kind, system, fails):
    m = model()
    m.none = pyo.ConstraintList()
    m.safe = kind(limit_states={"one": m.one, "each": m.each, "none": m.none}, target=0.1, **system)
    assert m.safe.evaluate().failure_probability == pytest.approx(fails.mean())
    assert active(m) == []


@pytest.mark.parametrize("copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("base", [pyo.ConcreteModel, pyo.AbstractModel])
def test_rows_are_taken_over_and_solved(base, copy):
    m = model(base)
    m.del_component("each")
    m.safe = BufferedReliabilityConstraint(limit_states=m.one, target=0.1)
    if base is pyo.AbstractModel:
        m.create_instance()
        m = m.create_instance()
    m = copy(m)
    assert active(m) == []
    solve(m)
    assert m.x.value == pytest.approx(superquantile(A, 0.1), rel=1e-5)
    assert explain(m.safe).limit_states.index.tolist() == ["g"]


@each_kind
def test_an_indexed_constraint_takes_rows_by_rule_and_may_share_them(kind):
    m = model()
    m.safe = kind(["b", "c"], limit_states=lambda m, i: [m.one, m.each[i]], target=0.1)
    assert active(m) == []
    assert m.safe["c"].evaluate().failure_probability == pytest.approx(np.mean((A > 1) | (abs(C) > 1)))


@each_kind
def test_a_mutable_bound_stays_mutable(kind):
    m = model()
    m.limit = pyo.Param(mutable=True, initialize=0)
    m.row = pyo.Constraint(expr=m.v["a"] * m.x <= m.limit)
    m.safe = kind(limit_states=m.row, target=0.1)
    m.limit = 2
    assert m.safe.evaluate().failure_probability == pytest.approx(np.mean(A > 2))


@each_kind
@pytest.mark.parametrize(
    "sets, arguments",
    [
        ((), {"target": 2}),
        ((), {"target": 0.1, "cut_sets": [("typo",)]}),
        ([[1, 2]], {"target": {1: 0.1, 2: 2}}),
    ],
)
def test_a_failed_construction_leaves_the_rows_active(kind, sets, arguments):
    m = model()
    with pytest.raises(ModelingError):
        m.safe = kind(*sets, limit_states=[m.one, m.each], **arguments)
    assert active(m) == ["one", "each[b]", "each[c]"]


def test_an_ordinary_row_that_no_gate_uses_stays_in_force(caplog):
    m = model()
    m.least = pyo.Constraint(expr=m.x >= 5)
    with caplog.at_level(logging.WARNING, "pyomo_sborm"):
        m.safe = BufferedReliabilityConstraint(
            limit_states=[m.one, m.each, m.least], cut_sets=[(0,)], target=0.1
        )
    assert active(m) == ["least"] and "no cut-set" in caplog.text


@each_kind
@pytest.mark.parametrize(
    "given, message",
    [
        (lambda m: m.v["a"] == m.x, "'g' is an equality"),
        (lambda m: {"p": m.balance}, r"\('p', 1\) is an equality"),
        (lambda m: {"p": (2, m.v["a"] * m.x, 2)}, "equality"),
        (lambda m: m.v["a"] < m.x, "strict"),
        (lambda m: [3 <= 4], "bool True"),
        (lambda m: (0, m.v["a"] - m.x, 5), "pyo.inequality"),
        (lambda m: {"p": (m.v["a"], m.x)}, "tuple"),
        (lambda m: pyo.Constraint(expr=m.v["a"] <= m.x), "not constructed"),
        (lambda m: {"p": m.each, ("p", "b"): m.one}, "two limit states"),
        (lambda m: {"p": pyo.Constraint.Skip}, "non-empty"),
    ],
)
def test_refusals(kind, given, message):
    m = model()
    m.balance = pyo.Constraint([1], rule=lambda m, i: m.v["a"] == m.x)
    with pytest.raises(ModelingError, match=message):
        m.safe = kind(limit_states=given, target=0.1)


def test_an_inequality_assigned_later_is_not_read_as_a_number():
    m = model()
    m.safe = BufferedReliabilityConstraint(limit_states=m.one, target=0.1)
    with pytest.raises(ValueError, match="only allow numeric"):
        m.safe.limit_states["g"] = m.v["a"] <= 2 * m.x
