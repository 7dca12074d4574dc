import gc
import itertools
import sys
from contextlib import closing

import pytest
from threadpoolctl import ThreadpoolController

from pyomo_sborm.evaluation.runner import Runner


def interrupted_at(moment, action):
    """Ctrl-C as the function of that number begins or ends. False if the action is over by then."""
    events = itertools.count()

    def profile(frame, event, argument):
        if event in ("call", "return") and next(events) == moment:
            raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


def test_blas_has_its_threads_back_after_an_interrupt_at_any_moment():
    blas = ThreadpoolController().select(user_api="blas")

    def threads():
        return {library.get_num_threads() for library in blas.lib_controllers}

    def work():
        with closing(Runner()):
            pass

    gc.collect()
    with blas.limit(limits=2):
        if threads() != {2}:
            pytest.skip("this BLAS cannot be controlled")
        moment = 0
        while interrupted_at(moment, work):
            assert threads() == {2}, moment
            moment += 1
    assert moment > 10
