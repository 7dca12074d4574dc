import pickle

import pytest

from pyomo_sborm.algorithm.core import limits
from pyomo_sborm.algorithm.core.outcome import Stop


def test_a_pickle_carries_the_time_used_to_another_clock(monkeypatch):
    on_pools = iter([100.0, 103.0, 7000.0, 7002.0])
    with monkeypatch.context() as patch:
        patch.setattr(limits, "time", type("Clock", (), {"perf_counter": lambda: next(on_pools)}))
        assert pickle.loads(pickle.dumps(limits.Limits(10))).seconds_left == 5


def test_calling_off_ends_only_the_copy():
    whole, calls = limits.Limits(), []
    part = whole.until(lambda: bool(calls))
    part.check_time()
    calls.append("off")
    whole.check_time()
    with pytest.raises(Stop):
        part.check_time()
