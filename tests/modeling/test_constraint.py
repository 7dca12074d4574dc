import gc
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    EvaluationError,
    ModelingError,
    RandomVector,
    all_of,
    any_of,
    disconnected,
    read_cut_sets,
)
from tests.plugins.models import A, B, loaded_model, snapshot, solve, superquantile

PARALLEL = superquantile(np.minimum(A - 12, B - 9), 0.1)


@pytest.fixture
def m():
    m = loaded_model()
    m.x.value, m.y.value = 12, 9
    m.g = pyo.Expression([1, 2], initialize={1: m.v["a"] - m.x, 2: m.v["b"] - m.y})
    return m


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda m: {"cut_sets": [(1, 3)]}, "unknown limit state 3"),
        (lambda m: {"failure": any_of(1, all_of(2, "z"))}, "unknown limit state 'z'"),
        (lambda m: {"cut_sets": [(1,), ()]}, "cut-set 1 .* is empty"),
        (lambda m: {"cut_sets": []}, "cut_sets is empty"),
        (lambda m: {"cut_sets": [1, 2]}, "bare name 1"),
        (lambda m: {"cut_sets": "12"}, "list of tuples"),
        (lambda m: {"cut_sets": [([1], 2)]}, "other than names"),
        (lambda m: {"cut_sets": [(m.g[1], m.g[2])]}, "names"),
        (lambda m: {"failure": [(1, 2)]}, "cut_sets="),
        (lambda m: {"failure": any_of(1), "cut_sets": [(1,)]}, "both"),
        *[
            (lambda m, t=t: {"target": t}, "between 0 and 1")
            for t in (0, 1, -0.1, 5, np.nan, "0.1", None, True)
        ],
        (lambda m: {"target": m.x / 100}, "variable"),
        (lambda m: {"target": m.v["a"] / 100}, "random entry"),
        (lambda m: {"limit_states": {}}, "non-empty"),
        (lambda m: {"limit_states": lambda m: None}, "non-empty"),
        (lambda m: {"limit_states": {"g": A}}, "'g' is a ndarray"),
        (lambda m: {"limit_states": {1: m.x, (1,): m.y}}, "two limit states"),
    ],
)
def test_bad_arguments_name_the_constraint_and_the_cause(m, arguments, words):
    with pytest.raises(ModelingError, match=words) as caught:
        m.safe = BufferedReliabilityConstraint(**{"limit_states": m.g, "target": 0.1} | arguments(m))
    assert "'safe'" in str(caught.value)


def test_a_mutable_target_is_checked_at_every_solve(m):
    m.target = pyo.Param(mutable=True)
    m.safe = BufferedReliabilityConstraint(limit_states=m.g, target=m.target)
    with pytest.raises(ModelingError, match="target of 'safe' is None"):
        solve(m)
    m.target = 1.5
    with pytest.raises(ModelingError, match=r"target of 'safe' is 1\.5"):
        solve(m)


FORMS = {
    "gate as cut_sets": lambda m: {"cut_sets": all_of(1, 2)},
    "gates in a list": lambda m: {"cut_sets": [all_of(1, 2)]},
    "generator": lambda m: {"cut_sets": ({1, 2} for _ in range(2))},
    "array": lambda m: {"cut_sets": np.array([[1, 2]])},
    "mapping": lambda m: {"cut_sets": {"both": [1, 2]}},
    "Set": lambda m: {"cut_sets": m.pairs},
    "indexed Set": lambda m: {"cut_sets": m.cuts},
    "rule": lambda m: {"cut_sets": lambda m: [m.g.keys()]},
    "text": lambda m: {"cut_sets": [("1", "+2")]},
    "text keys": lambda m: {"cut_sets": [(1, 2)], "limit_states": {"1": m.g[1], "2": m.g[2]}},
    "text pairs": lambda m: {"failure": all_of(("1", "a"), 2), "limit_states": {(1, "a"): m.g[1], 2: m.g[2]}},
    "exact first": lambda m: {"cut_sets": [(1, "1")], "limit_states": {1: m.g[1], "1": m.g[2]}},
    "list": lambda m: {"cut_sets": [(0, 1)], "limit_states": [m.g[1], m.g[2]]},
    "object array": lambda m: {"cut_sets": [(0, 1)], "limit_states": np.array([*m.g.values()], dtype=object)},
    "Series": lambda m: {"cut_sets": [(1, 2)], "limit_states": pd.Series({1: m.g[1].expr, 2: m.g[2].expr})},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_parallel_pair(m, form):
    m.pairs = pyo.Set(initialize=[(1, 2)])
    m.cuts = pyo.Set(["only"], initialize={"only": [1, 2]})
    m.safe = BufferedReliabilityConstraint(**{"limit_states": m.g, "target": 0.1} | FORMS[form](m))
    assert m.safe.evaluate().superquantile == approx(PARALLEL)


def test_names_from_a_file_match_integer_keys(m, tmp_path):
    (tmp_path / "cuts.csv").write_text("1,2\n")
    m.safe = BufferedReliabilityConstraint(
        limit_states=m.g, failure=read_cut_sets(tmp_path / "cuts.csv"), target=0.1
    )
    assert m.safe.evaluate().superquantile == approx(PARALLEL)


def test_a_name_that_fits_two_keys_is_not_guessed(m):
    with pytest.raises(ModelingError, match="unknown limit state 1"):
        m.safe = BufferedReliabilityConstraint(
            limit_states={"1": m.x, "01": m.y}, cut_sets=[(1,)], target=0.1
        )


@pytest.mark.parametrize("nodes", ["stu", [(0, 0), (0, 1), (1, 1)]])
@pytest.mark.parametrize("multi", [False, True])
def test_an_undirected_edge_is_found_either_way_round(m, nodes, multi):
    nx = pytest.importorskip("networkx")
    s, t, u = nodes
    key = (0,) if multi else ()
    states = {(t, s, *key): m.g[1], (t, u, *key): m.g[2]}
    failure = disconnected((nx.MultiGraph if multi else nx.Graph)([(s, t), (t, u)]), [s], [u])
    m.safe = BufferedReliabilityConstraint(limit_states=states, failure=failure, target=0.1)
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert model.safe.evaluate().superquantile == approx(superquantile(np.maximum(A - 12, B - 9), 0.1))
    directed = disconnected((nx.MultiDiGraph if multi else nx.DiGraph)([(s, t), (t, u)]), [s], [u])
    for name, gate in [("directed", directed), ("plain", any_of((s, t, *key), (t, u, *key)))]:
        with pytest.raises(ModelingError, match="unknown limit state"):
            m.add_component(
                name, BufferedReliabilityConstraint(limit_states=states, failure=gate, target=0.1)
            )


def test_arguments_may_be_given_by_index(m):
    m.safe = BufferedReliabilityConstraint(
        ["p", "s"],
        limit_states={"p": m.g, "s": {1: m.g[1]}},
        failure={"p": all_of(1, 2), "s": any_of(1)},
        target={"p": 0.1, "s": 0.2},
    )
    assert m.safe["p"].evaluate().superquantile == approx(PARALLEL)
    assert m.safe["s"].evaluate().superquantile == approx(superquantile(A - 12, 0.2))
    with pytest.raises(ModelingError, match="nothing for index 's'"):
        m.short = BufferedReliabilityConstraint(["p", "s"], limit_states=m.g, target={"p": 0.1})


def test_limit_states_named_by_the_constraints_own_indices_are_ambiguous(m):
    with pytest.raises(ModelingError, match="one limit state or all"):
        m.safe = BufferedReliabilityConstraint([1, 2], limit_states=m.g, target=0.1)


def test_an_unused_limit_state_is_reported(m, caplog):
    m.safe = BufferedReliabilityConstraint(limit_states=m.g, cut_sets=[(1,)], target=0.1)
    assert "cannot fail the system: 2" in caplog.text


def test_the_entries_of_a_deleted_vector_are_not_taken_at_their_means(m):
    m.safe = BufferedReliabilityConstraint(limit_states=m.g, target=0.1)
    m.del_component("v")
    gc.collect()
    with pytest.raises(ModelingError, match="no longer exists"):
        solve(m)


def test_an_unconstructed_constraint_cannot_be_evaluated(m):
    with pytest.raises(ModelingError, match="not constructed"):
        BufferedReliabilityConstraint(limit_states=m.g, target=0.1).evaluate()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"source": {"a": [1.0, np.nan]}}, "nan in row 1"),
        ({"source": {"a": [1.0, 2.0], "b": [1.0]}}, "'b'"),
        ({"source": {"a": [1.0, 2.0]}, "weights": [2, -1]}, "weights"),
    ],
)
def test_bad_samples_name_their_vector(m, arguments, words):
    with pytest.raises(ModelingError, match=f"'w'.*{words}"):
        m.w = RandomVector(**arguments)


@pytest.mark.parametrize(
    "undefined", [lambda m: pyo.log(m.v["b"] + m.y - 9), lambda m: pyo.exp(100 * m.v["b"] + m.y)]
)
def test_a_limit_state_undefined_at_the_start_is_named_even_behind_a_safe_one(m, undefined):
    m.safe = BufferedReliabilityConstraint(
        limit_states={"fine": -1 - m.x, "bad": undefined(m)}, failure=all_of("fine", "bad"), target=0.1
    )
    before = snapshot(m)
    for action in (lambda: solve(m), m.safe.evaluate):
        with pytest.raises(EvaluationError, match=r"'bad'.*sample") as caught:
            action()
        number = int(str(caught.value).split("sample ")[1].split()[0].strip(",.:").replace(",", ""))
        assert B[number] <= 0 or B[number] > 7
    assert snapshot(m) == before


def test_a_step_into_undefined_ground_is_rejected(m):
    m.x.value = 40
    m.safe = BufferedReliabilityConstraint(limit_states=-2 - pyo.log(m.x - m.v["a"]), target=0.1)
    results = pyo.SolverFactory("sborm").solve(m)
    assert m.x.value > A.max() and superquantile(-2 - np.log(m.x.value - A), 0.1) <= 0
    assert m.x.value == approx(A.max(), rel=1e-3), results.solver.message
