import gc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
from pyomo_sborm.errors import ModelingError

DATA = pd.DataFrame({"load": np.random.default_rng(0).exponential(size=4000)})


def model(source, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 20), initialize=4)
    m.cost = pyo.Objective(expr=m.x)
    m.v = RandomVector(source, **options)
    m.safe = BufferedReliabilityConstraint(limit_states={"g": m.v["load"] - m.x}, target=0.05)
    return m


def test_fresh_draws_repeat_by_seed_and_differ_from_the_models_own():
    safe = (m := model({"load": stats.expon()}, size=5000, seed=1)).safe
    own, first, second = safe.evaluate(), safe.evaluate(seed=1), safe.evaluate(seed=2)
    assert first == safe.evaluate(seed=1) and (first.source, first.size) == ("fresh", 5000)
    assert len({found.buffered_probability for found in (own, first, second)}) == 3
    low, high = safe.evaluate(size=400_000, confidence=0.999).buffered_probability_interval
    assert low < np.exp(1 - m.x.value) < high < 1.1 * low


def test_held_out_data_are_used_with_their_weights():
    m = model(DATA)
    found = m.safe.evaluate(samples={"load": [5, 3, 0]}, weights=[1, 1, 8])
    assert (found.source, found.size) == ("held-out", 3)
    assert (found.failure_probability, found.buffered_probability) == pytest.approx((0.1, 0.2))
    found = m.safe.evaluate(samples={"load": [5, 3, 0]}, likelihood_ratios=[0.03, 0.03, 2])
    assert found.buffered_probability == pytest.approx(0.02)


def test_the_summary_says_whether_the_design_was_optimized_on_the_samples():
    m = model(DATA)
    assert m.safe.evaluate().source == "model"
    pyo.SolverFactory("sborm").solve(m)
    assert "was optimized on" in repr(m.safe.evaluate())
    for same in (DATA, DATA[:1000], pd.concat([DATA, DATA + 1]), m.v):
        assert m.safe.evaluate(samples=same).source == "optimized"
    assert "held-out" in repr(m.safe.evaluate(samples=DATA + 0.1))
    m.x.value += 1
    assert m.safe.evaluate().source == "model"


def test_a_copy_of_the_models_own_draws_is_not_held_out():
    m = model({"load": stats.expon()}, size=3000)
    assert m.safe.evaluate(samples=m.v.to_frame()).source == "model"


def test_a_constraint_with_nothing_random_has_no_sampling_error():
    m = model(DATA)
    m.sure = BufferedReliabilityConstraint(limit_states={"g": 1 - m.x}, target=0.05)
    for found in (m.sure.evaluate(), m.sure.evaluate(size=10), m.sure.evaluate(samples=DATA)):
        assert found.buffered_probability_interval == found.failure_probability_interval == (0, 0)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"size": 10, "samples": DATA}, "Give one kind"),
        ({"weights": [1, 2]}, "belong to samples="),
        ({"confidence": 95}, "strictly between 0 and 1"),
        ({"size": 10}, "Pass held-out data"),
        ({"samples": {"lode": [1, 2]}}, "no column for entry 'load'"),
    ],
)
def test_bad_arguments_name_the_remedy(arguments, message):
    with pytest.raises(ModelingError, match=message):
        model(DATA).safe.evaluate(**arguments)


@pytest.mark.parametrize("indexed", [False, True])
def test_a_constraint_keeps_its_model_alive(indexed):
    m = model(DATA)
    m.each = BufferedReliabilityConstraint([1], limit_states={"g": m.v["load"] - m.x}, target=0.05)
    constraint = m.each[1] if indexed else m.safe
    before = constraint.evaluate()
    del m
    gc.collect()
    assert constraint.evaluate() == before and before.buffered_probability > 0


def test_a_constraint_that_outlives_a_model_it_was_moved_to_says_so():
    m = pyo.ConcreteModel()
    m.part = model(DATA)
    constraint = m.part.safe
    del m
    gc.collect()
    with pytest.raises(ModelingError, match="garbage-collected"):
        constraint.evaluate()
