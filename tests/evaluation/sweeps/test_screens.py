"""Sweeps that screen their samples, against evaluating all of them in NumPy."""

from contextlib import closing

import numpy as np
import pytest

from pyomo_sborm import EvaluationError
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sweeps.pool import Pool
from pyomo_sborm.evaluation.sweeps.safeguard_screen import SafeguardScreen
from pyomo_sborm.evaluation.sweeps.sweep import worst_samples
from pyomo_sborm.evaluation.sweeps.threshold_screen import ThresholdScreen
from tests.evaluation.sweeps.test_pool import SIZE, compiled

MEMBERS, FAR = range(5), 60_000
X = np.array([1.3, 1.4])
STEPWISE = [((i, i), (i, j)) for i in MEMBERS for j in MEMBERS if i != j]
PAIRS = [(0, 1), (1, 2), (3, 4), (0, 2, 4)]


def collapse(x, v, f):
    """Member j breaks after member i; with i equal to j, it breaks first."""
    return {
        (i, j): (1 if i == j else 1.1 + 0.03 * i + 0.01 * j) * v["load"] - x[j % 2] * v[j] + 0.02 * i
        for i in MEMBERS
        for j in MEMBERS
    }


def collapse_with_hoisting(x, v, f):
    return collapse(x, {"load": v["load"] ** 2} | {j: v[j] * v[0] for j in MEMBERS}, f)


def collapse_with_a_root(x, v, f):
    states = collapse(x, v, f)
    return states | {(0, 1): states[0, 1] + f.sqrt(v[4])}


def wear(x, v, f):
    return {j: (-1) ** j * f.log(v[j]) * x[j % 2] + 0.01 * j for j in MEMBERS}


SYSTEMS = {
    "collapse": (collapse, STEPWISE, SafeguardScreen),
    "hoisted": (collapse_with_hoisting, STEPWISE, SafeguardScreen),
    "root": (collapse_with_a_root, STEPWISE, SafeguardScreen),
    "wear": (wear, PAIRS, ThresholdScreen),
}


def drawn(seed=0):
    return dict(zip(["load", *MEMBERS], np.random.default_rng(seed).lognormal(0, 0.1, (6, SIZE))))


def worst(name, samples, monkeypatch):
    states, cut_sets, screen = SYSTEMS[name]
    uses, survivors = [], screen.survivors
    monkeypatch.setattr(screen, "survivors", lambda *args: uses.append(1) or survivors(*args))
    with closing(Runner(2)) as runner:
        try:
            return worst_samples(compiled(samples, states, cut_sets), X, 0.01, runner)
        finally:
            assert uses


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("change", ["none", "tied", "outlier", "drifting"])
def test_a_screened_sweep_finds_the_worst_samples(name, change, monkeypatch):
    samples = drawn(len(change))
    if change == "tied":
        samples = {key: np.round(column, 1) for key, column in samples.items()}
    if change == "outlier":
        samples[1][FAR], samples["load"][FAR + 1] = 1e12, 1e12
    if change == "drifting":  # the first samples say little about the last
        samples = {key: column ** np.linspace(0.8, 3, SIZE) for key, column in samples.items()}
    states, cut_sets, _ = SYSTEMS[name]
    g = states(X, samples, np)
    values = np.max([np.min([g[q] for q in cut], axis=0) for cut in cut_sets], axis=0)
    found = worst(name, samples, monkeypatch)
    assert np.sort(found.values) == pytest.approx(np.sort(values)[-701:], rel=1e-12, abs=1e-12)
    assert found.values == pytest.approx(values[found.numbers], rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "entry", "value"), [("root", 4, -1), ("wear", 4, -1), ("collapse", 1, 1.7e308)]
)
def test_an_undefined_sample_that_the_screen_drops_is_named(name, entry, value, monkeypatch):
    samples = drawn()
    samples["load"][FAR], samples[entry][FAR] = -9, value
    with pytest.raises(EvaluationError, match=f"on sample {FAR}"):
        worst(name, samples, monkeypatch)


@pytest.mark.parametrize("name", ["collapse", "wear"])
def test_the_ranges_of_an_earlier_sweep_show_an_overflow_outside_the_pool(name):
    samples = drawn()
    samples[1][FAR] = 1e300
    states, cut_sets, _ = SYSTEMS[name]
    with closing(Runner(2)) as runner:
        pool = Pool(compiled(samples, states, cut_sets), 0.003, runner)
        pool.sweep(X, None)
        with pytest.raises(EvaluationError, match=f"on sample {FAR}"):
            pool.sweep(X * (1e10 if name == "collapse" else 1e306), None)
