import threading
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sborm import ModelingError, ModelingWarning, RandomVector
from pyomo_sborm.evaluation.sampling.marginals import _quietly

pytestmark = pytest.mark.filterwarnings("error::pyomo_sborm.ModelingWarning")
DAILY = pd.Series(np.arange(10.0), pd.date_range("2010", periods=10))
COUNTED = DAILY.reset_index(drop=True)


def frame(source, **options):
    m = pyo.ConcreteModel()
    m.v = RandomVector(source, **options)
    return m.v.to_frame()


@pytest.mark.parametrize("series", [DAILY, COUNTED.set_axis(range(5, 15))])
def test_series_whose_labels_are_shifted_are_refused(series):
    with pytest.raises(ModelingError, match=r"'b' has some row labels of .*'a' in other rows"):
        frame({"z": COUNTED.iloc[:9], "a": series.iloc[:-1], "b": series.iloc[1:]})
    with pytest.raises(ModelingError, match="weights= has some row labels"):
        frame(series.iloc[:-1].to_frame(), weights=series.iloc[1:])


@pytest.mark.parametrize(
    "a, b",
    [
        (DAILY.iloc[:5], DAILY.iloc[5:]),
        (COUNTED.iloc[:9], COUNTED.iloc[1:]),
        (DAILY, DAILY.set_axis(pd.MultiIndex.from_product([range(2), range(5)]))),
    ],
)
def test_series_with_other_labels_are_paired_with_a_warning(a, b):
    with pytest.warns(ModelingWarning, match="other row labels") as caught:
        assert frame({"a": a, "b": b})["b"].tolist() == b.tolist()
    assert caught[0].filename == __file__


def test_a_series_without_labels_goes_with_dates():
    assert len(frame({"a": DAILY, "b": COUNTED, "c": DAILY.copy()})) == 10


@pytest.mark.parametrize(
    "circular", [stats.vonmises(4, loc=3), stats.vonmises_line(4, 180, 57.3), stats.wrapcauchy(0.3, loc=5)]
)
def test_circular_draws_follow_the_quantiles(circular):
    assert stats.kstest(frame({"a": circular}, size=4000)["a"], circular.cdf).statistic < 0.03


def test_quiet_threads_that_overlap_silence_no_other():
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with _quietly():
            entered.set()
            may_leave.wait(10)
            warnings.warn("inside", stacklevel=1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before, thread = list(warnings.filters), threading.Thread(target=other)
        with _quietly():
            thread.start()
            entered.wait(10)
        warnings.warn("outside", stacklevel=1)
        may_leave.set()
        thread.join()
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == ["outside"]
