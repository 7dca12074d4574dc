"""A record and a pickled ledger of format 1 still open."""

import pickle
from pathlib import Path

import pytest

from pyomo_sborm.evaluation.runs.record import Record
from tests.pages import ROOT

RECORD = Path(__file__).with_name("record_1.csv")


def check(good, failed):
    assert good == ((0.05, 98.5, 2.01e8), (50165.6, 0.000749), 2.31, "")
    assert (failed.inputs, failed.failure) == ((0.012, 171.0, 1.88e8), "RuntimeError: no convergence")


def test_the_stored_record_is_read_and_written_alike(tmp_path):
    columns = ["variable diameter", "random load", "random modulus"], ["output stress", "output stretch"]
    check(*(runs := Record(str(RECORD), "analyze", *columns).read()))
    copy = Record(str(tmp_path / "copy.csv"), "analyze", *columns)
    copy.prepare()
    copy.append(runs)
    assert Path(copy.path).read_text("utf-8") == RECORD.read_text("utf-8")
    assert RECORD.read_text("utf-8") in (ROOT / "docs/surrogates.md").read_text("utf-8")


def test_the_stored_ledger_has_its_runs_and_what_is_left_of_its_budget():
    ledger = pickle.loads(RECORD.with_name("ledger_1.pickle").read_bytes())
    check(*ledger.runs)
    assert ledger.left == 97
    with pytest.raises(ValueError, match="Upgrade"):
        ledger.__setstate__({"format": 2})
