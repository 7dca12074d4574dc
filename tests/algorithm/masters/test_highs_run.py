import _thread
import signal

import highspy
import numpy as np
import pytest
from pytest import approx

from pyomo_sborm.algorithm.masters.highs_run import run
from tests.plugins.models import capacity_cost, capacity_model, solve


def knapsacks(rows, columns, is_integer):
    weights = np.random.default_rng(0).random((rows, columns))
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("time_limit", 20.0)
    items = np.arange(columns, dtype=np.int32)
    highs.addVars(columns, np.zeros(columns), np.ones(columns))
    highs.changeColsCost(columns, items, -weights.mean(axis=0))
    for row in weights:
        highs.addRow(-np.inf, row.sum() / 2, columns, items, row)
    highs.changeColsIntegrality(columns, items, np.full(columns, is_integer, np.uint8))
    return highs


@pytest.fixture
def listening():
    """A shell starts background jobs with Ctrl-C ignored."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, former)


def test_ctrl_c_stops_an_integer_program(listening):
    highs, sent, finished = knapsacks(40, 200, True), [], []

    def press_once(_):
        if not sent:
            sent.append(_thread.interrupt_main())

    highs.cbMipImprovingSolution.subscribe(press_once)
    original = highs.run
    highs.run = lambda: finished.append(original())
    with pytest.raises(KeyboardInterrupt):
        run(highs, True)
    assert not finished or highs.getModelStatus() == highspy.HighsModelStatus.kInterrupt
    highs.clearModel()  # a caller's cleaning up must not reach a program that may be running
    assert highs.getNumCol() == 200

    later = knapsacks(1, 8, True)
    run(later, True)
    assert later.getModelStatus() == highspy.HighsModelStatus.kOptimal


def test_the_number_of_threads_may_change_between_solves():
    for threads in (1, 2, 1):
        solve(m := capacity_model(), subsolver_options={"threads": threads})
        assert m.cost() == approx(capacity_cost())
