from contextlib import closing

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.stored import stored_samples


@pytest.mark.parametrize("threads", [1, 3])
def test_a_sweep_gives_every_sample_once_and_in_order(threads):
    values = np.arange(900_001.0)
    with closing(Runner(threads)) as runner:
        parts = list(
            runner.sweep(lambda s, a, b: s.read(a, b, [0])[0], stored_samples([("a", values)]), True)
        )
    assert len(parts) > 3 and (np.concatenate(parts) == values).all()


def test_blas_has_its_threads_back_when_the_last_runner_closes():
    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be controlled")
        first, second = Runner(), Runner()
        first.close()
        assert 1 in blas_threads()
        second.close()
        assert blas_threads() == {2}
