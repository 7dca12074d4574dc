import gc
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pyomo.environ as pyo
import pytest
from pyomo.common.tempfiles import TempfileManager
from pyomo.core.base.var import VarData
from pytest import approx

from pyomo_sborm.algorithm.masters.subsolver_choice import find_ipopt
from pyomo_sborm.modeling.shared_state import pausing_collection
from tests.modeling.test_cloning import deep
from tests.plugins.models import capacity_cost, capacity_model, disc_model, snapshot, solve

needs_ipopt = pytest.mark.skipif(not find_ipopt(), reason="needs Ipopt")


@pytest.mark.parametrize("subsolver", ["highs", "appsi_highs", pytest.param("ipopt", marks=needs_ipopt)])
def test_solves_on_several_threads(subsolver):
    targets, solver = [0.1, 0.15, 0.2, 0.25, 0.3, 0.35], pyo.SolverFactory("sborm")
    models = [capacity_model(target) for target in targets]
    streams, interval = (sys.stdout, sys.stderr), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda m: solver.solve(m, subsolver=subsolver), models))
    finally:
        sys.setswitchinterval(interval)
    assert [m.cost() for m in models] == approx([capacity_cost(target) for target in targets])
    assert (sys.stdout, sys.stderr) == streams


def test_ctrl_c_while_the_design_is_loaded_leaves_the_start(monkeypatch):
    m = capacity_model()
    before, set_value = snapshot(m), VarData.set_value

    def interrupted(variable, *arguments, **keywords):
        set_value(variable, *arguments, **keywords)
        if variable is m.x:
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(VarData, "set_value", interrupted)
    monkeypatch.setattr(VarData, "value", property(lambda variable: variable._value, interrupted))
    with pytest.raises(KeyboardInterrupt):
        solve(m)
    assert snapshot(m) == before


@needs_ipopt
def test_ctrl_c_in_a_subsolver_leaves_no_temporary_files(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pyomo.opt.solver.shellcmd.SystemCallSolver._execute_command", interrupted)
    depth = len(TempfileManager._context_stack)
    with pytest.raises(KeyboardInterrupt):
        solve(disc_model(), subsolver="ipopt")
    assert len(TempfileManager._context_stack) == depth


@needs_ipopt
def test_ipopt_gets_deep_rows_and_no_huge_bounds():
    m = disc_model()
    m.limit.set_value((-1e20, 1e-12 * deep(m.y**2), 9e-12))
    m.cost.set_value(deep(2 * m.x + m.y + 1e-9 * m.x**2))
    solve(m, subsolver="ipopt")
    assert 2 * m.x.value + m.y.value == approx(capacity_cost(), rel=1e-5)


def test_ctrl_c_that_a_subsolver_swallows_still_ends_the_solve():
    class Deaf:
        def solve(self, model):
            raise AssertionError

        def available(self):
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            return False

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(capacity_model(), subsolver=Deaf())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("is_on", [True, False])
def test_the_garbage_collector_is_left_as_it_was(is_on):
    (gc.enable if is_on else gc.disable)()
    try:
        with suppress(ZeroDivisionError), pausing_collection():
            assert not gc.isenabled()
            raise ZeroDivisionError
        assert gc.isenabled() == is_on
    finally:
        gc.enable()
