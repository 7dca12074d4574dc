import pyomo.environ as pyo
import pytest

from case_studies import newsvendor
from case_studies.newsvendor import COST, PRICE, SALVAGE


@pytest.mark.parametrize("service_level", [0.5, 0.95])
def test_the_order_is_the_larger_of_two_quantiles(service_level):
    m = newsvendor.build(service_level)
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    level = max(service_level, (PRICE - COST) / (PRICE - SALVAGE))
    assert m.order.value == pytest.approx(m.v.to_frame()["demand"].quantile(level), rel=1e-3)
    assert m.order.value == pytest.approx(newsvendor.DEMAND.ppf(level), rel=5e-3)
