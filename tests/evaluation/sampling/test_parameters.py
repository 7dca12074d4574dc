import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sborm import ModelingError, RandomVector, gumbel, lognormal, weibull

each_family = pytest.mark.parametrize(
    "family", [lognormal, gumbel, weibull, stats.norm, lambda mean, _: stats.gamma(a=mean)]
)


@each_family
def test_params_are_read(family):
    m = pyo.AbstractModel()
    m.mean = pyo.Param()
    m.v = RandomVector(lambda m: {"a": family(m.mean, m.mean / 10)}, size=4000)
    instance = m.create_instance({None: {"mean": {None: 3}}})
    assert instance.v["a"].value == pytest.approx(3)
    assert instance.v.to_frame()["a"].mean() == pytest.approx(3, abs=0.1)


@each_family
@pytest.mark.parametrize(
    "mean, words",
    [
        (lambda m: m.x, r"variable 'x'.*mean \* m.v\['factor'\]"),
        (lambda m: 2 * m.x + 1, "variable 'x'"),
        (lambda m: 2 * m.w["b"], r"random entry 'w\[b\]'"),
        (lambda m: m.empty, "no value"),
    ],
)
def test_what_is_not_a_known_constant_is_refused(family, mean, words):
    m = pyo.ConcreteModel()
    m.x, m.w, m.empty = pyo.Var(initialize=3), RandomVector({"b": [1, 2]}), pyo.Param(mutable=True)
    with pytest.raises(ModelingError, match=words) as caught:
        m.v = RandomVector({"a": family(mean(m), 0.3)})
    assert "value(" not in str(caught.value)
