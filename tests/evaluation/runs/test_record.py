"""The record of finished runs. tests/stored has one in each format."""

import codecs
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sborm as sborm
from pyomo_sborm.evaluation.runs.record import Record, Run
from tests.budgeted import build, overload, solve

RUNS = [
    Run((0.1, 1 / 3), (-2e-300,), 0.5),
    Run((0.2, 4.0), (1.0,), 2.0, "Error: é, at 3"),
    Run((7.0, 8.0), (9.0,), 1.0),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def record_at(path, runs=()):
    record = Record(str(path), "träger", ["variable x", "random a,b"], ["output"])
    record.prepare()
    record.append(runs)
    return record


def test_a_file_torn_at_any_byte_keeps_its_whole_runs_and_takes_more(path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda file: None)
    record, content = record_at(path, RUNS), path.read_bytes()
    for length in range(len(content) + 1):
        path.write_bytes(content[:length] + b"\0" * (length % 2))
        whole = max(0, content[: length + 1].count(b"\n") - 1)
        record_at(path, RUNS[:1])
        assert record.read() == RUNS[:whole] + RUNS[:1], length


@pytest.mark.parametrize(
    "resave",
    [
        lambda b: codecs.BOM_UTF8 + b,
        lambda b: b.replace(b"\n", b"\r\n"),
        lambda b: b.replace(b"\n", b"\n,,\n"),
    ],
)
def test_a_file_that_an_editor_has_saved_reads_the_same(path, resave):
    record = record_at(path, RUNS)
    path.write_bytes(resave(path.read_bytes()))
    record_at(path, RUNS[:1])
    assert record.read() == RUNS + RUNS[:1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b"my only notes", "line 1 .* begins with 'my only notes'"),
        (lambda b: b.replace(b",", b";"), "line 1 .* commas"),
        (lambda b: b.decode().encode("utf-16"), "UTF-16"),
        (lambda b: b.replace(b"variable x", b"variable y"), "line 1 .* another black box"),
        (lambda b: b.replace(b"tr", b"Tr"), "line 2 .* another black box, 'Träger'"),
        (lambda b: b.replace(b"\n1,", b"\n2,"), "format is '2'.* Upgrade"),
        (lambda b: b.replace(b"9.0", b"nan"), "line 4 .* 'output' is 'nan'"),
        (lambda b: b.replace(b"0.1,", b""), "line 2 .* 6 cells, not 7"),
        (lambda b: b.replace(b"0.5,ok", b"0.5,o"), "line 2 .* status 'o'"),
    ],
)
def test_any_other_file_is_refused_and_left_as_it_is(path, change, message):
    record = record_at(path, RUNS)
    path.write_bytes(changed := change(path.read_bytes()))
    with pytest.raises(sborm.FileFormatError, match=message):
        record.prepare()
    assert path.read_bytes() == changed


def test_a_missing_folder_is_found_before_any_run(path):
    m = build(budget=40, record=path / "runs.csv")
    with pytest.raises(sborm.ModelingError, match="cannot be written"):
        solve(m)
    assert not m.calls


def interrupted(path, after, **options):
    def function(x, v):
        if len(m.calls) > after:
            raise KeyboardInterrupt
        return overload(x, v)

    m = build(function, record=path, **options)
    with pytest.raises(KeyboardInterrupt):
        solve(m)
    assert m.x.value is None
    return m.calls[:after]


def test_a_solve_resumes_after_ctrl_c_and_repeats_one_run(path):
    done = interrupted(path, 10, budget=40)
    path.write_bytes(path.read_bytes() + b"1,box,4.2,5")
    m = build(budget=40, record=path)
    pyo.assert_optimal_termination(solve(m))
    assert set(m.calls) & set(done) == {done[-1]} and len(done + m.calls) <= 40
    table = pd.read_csv(path)
    assert table[["variable x", "random dead", "random live"]].to_numpy() == pytest.approx(
        np.array(done + m.calls)
    )


def test_recorded_runs_count_toward_the_budget(path):
    interrupted(path, 7, budget=40)
    m = build(budget=9, record=path)
    solve(m)
    assert len(m.calls) == 2


def test_another_function_of_the_same_name_is_refused(path):
    interrupted(path, 3, budget=40)
    content, m = path.read_bytes(), build(lambda x, v: overload(x, v) + 0.01, budget=40, record=path)
    with pytest.raises(
        sborm.FileFormatError, match="another black box than 'box', or the function has changed"
    ):
        solve(m)
    assert path.read_bytes() == content


def test_the_runs_of_a_function_that_never_worked_are_tried_again(path):
    with pytest.raises(sborm.EvaluationError):
        solve(build(lambda x, v: math.nan, budget=50, record=path))
    results = solve(build(budget=50, record=path))
    assert pyo.check_optimal_termination(results) and "failed" not in results.solver.message


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
def test_without_a_budget_no_recorded_point_is_run_again(path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda file: None)
    small = {"kind": sborm.BufferedReliabilityConstraint, "size": 20}
    done, m, plain = interrupted(path, 100, **small), build(record=path, **small), build(**small)
    solve(m)
    solve(plain)
    assert m.x.value == plain.x.value
    assert set(m.calls) & set(done) == {done[-1]} and set(m.calls) | set(done) == set(plain.calls)
