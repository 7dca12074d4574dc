import numpy as np
import pytest

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.distributions import gumbel, lognormal, weibull


@pytest.mark.parametrize(("mean", "std"), [(150, 30), (2e11, 1e9), (1e-6, 5e-6), (np.int64(1), 1)])
@pytest.mark.parametrize(
    ("make", "family", "lowest"),
    [(lognormal, "lognorm", 0), (weibull, "weibull_min", 0), (gumbel, "gumbel_r", -np.inf)],
)
def test_scipy_finds_the_stated_moments(make, family, lowest, mean, std):
    distribution = make(mean, std)
    assert (distribution.dist.name, distribution.support()[0]) == (family, lowest)
    assert (distribution.mean(), distribution.std()) == pytest.approx((mean, std), rel=1e-8, abs=0)


def test_a_narrow_weibull_tends_to_its_gumbel_limit():
    assert weibull(1, 1e-6).args[0] == pytest.approx(np.pi / np.sqrt(6) * 1e6, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "mean", "std", "message"),
    [
        (lognormal, -1, 1, "lognormal: mean is -1"),
        (weibull, 1, 0, "weibull: std is 0"),
        (weibull, 1, 1e-9, "std / mean is 1e-09"),
        (gumbel, np.nan, 1, "gumbel: mean is nan"),
        (gumbel, -1, "1", "gumbel: std is '1'"),
    ],
)
def test_impossible_moments_are_refused(make, mean, std, message):
    with pytest.raises(ModelingError, match=message):
        make(mean, std)
