import numpy as np
import pytest

from pyomo_sborm.evaluation.statistics.tail import tail_of


@pytest.mark.parametrize("values", [[2.0], [1.0, 5.0, 3.0], [5.0, 1.0, 3.0], [5.0, 3.0, 1.0]])
def test_the_whole_probability_has_the_mean_and_the_least_value(values):
    tail = tail_of(np.array(values), 1 / len(values), 1.0)
    assert sorted(tail.samples) == list(range(len(values)))
    assert (tail.superquantile, tail.quantile) == (pytest.approx(np.mean(values)), min(values))
