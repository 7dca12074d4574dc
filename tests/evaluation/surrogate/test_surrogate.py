"""The surrogate's parts, against scikit-learn's own kernels, differences and known functions."""

import numpy as np
import pytest
from sklearn.gaussian_process import kernels

from pyomo_sborm.evaluation.surrogate.kernel import TrendKernel
from pyomo_sborm.evaluation.surrogate.surrogate import Surrogate


def points(count, seed=0):
    return np.random.default_rng(seed).uniform([[0.5], [1e6], [-1]], [[20], [3e6], [1]], (3, count))


@pytest.mark.parametrize("is_rough", [False, True])
def test_the_kernel_and_its_gradient_are_those_that_scikit_learn_composes(is_rough):
    at, lengths = np.random.default_rng(0).uniform(-1, 1, (6, 2)), [0.7, 2.0]
    shape = kernels.Matern(lengths, nu=2.5) if is_rough else kernels.RBF(lengths)
    theirs = 0.3 * (shape + kernels.WhiteKernel(0.01)) + 2.0 * kernels.DotProduct(1.0, "fixed")
    ours = TrendKernel(np.log([*lengths, 0.3, 2.0, 0.01]), is_rough)
    (table, slopes), (wanted, their_slopes) = ours(at, eval_gradient=True), theirs(at, eval_gradient=True)
    assert table == pytest.approx(wanted) and ours.diag(at) == pytest.approx(theirs.diag(at))
    assert slopes == pytest.approx(their_slopes[:, :, [1, 2, 0, 4, 3]], abs=1e-9)
    assert ours(at, at[:3] + 0.1) == pytest.approx(theirs(at, at[:3] + 0.1))


def outputs(z):
    """A power law over six orders of magnitude less a limit, a kink, and a constant."""
    return np.array([z[1] / z[0] ** 4 - 1e3, np.abs(z[2]) + z[0] / 20, np.full(z.shape[1], 3.0)])


@pytest.fixture(scope="module")
def surrogate():
    runs = points(60)
    return Surrogate(runs, np.where(runs[2] + runs[0] / 20 > 1.4, np.nan, outputs(runs)))


def test_a_shifted_power_law_is_right_at_every_magnitude(surrogate):
    z = points(200, 1)
    found = surrogate.values(z, [0, 2])
    assert np.median(np.abs((found[0] + 1e3) / (outputs(z)[0] + 1e3) - 1)) < 0.005
    assert (found[2] == 3).all()


def test_the_band_holds_most_true_values(surrogate):
    low, _, high = surrogate.band(z := points(400, 2), [0, 1])[:, :2]
    assert (((low <= outputs(z)[:2]) & (outputs(z)[:2] <= high)).mean(axis=1) > 0.85).all()


def test_the_breakdown_score_parts_the_runs_and_follows_the_border(surrogate):
    runs, others = points(60), points(400, 3)
    scores, has_failed = surrogate.values(runs, [3])[3], runs[2] + runs[0] / 20 > 1.4
    assert (scores[has_failed] >= 2).all() and (scores[~has_failed] == 0).all()
    assert np.mean((surrogate.values(others, [3])[3] > 1) == (others[2] + others[0] / 20 > 1.4)) > 0.93


def test_the_derivatives_are_those_of_the_values(surrogate):
    z, every = np.array([[15.0, 15.0], [2e6, 1.5e6], [0.7, 0.3]]), range(4)
    moves = np.diag([1e-3, 100, 1e-4])[:, :, None]

    def differences(function):
        return np.array([(function(z + h, every) - function(z - h, every)) / (2 * h.sum()) for h in moves])

    assert surrogate.slopes(z, every) == pytest.approx(differences(surrogate.values), rel=1e-3, abs=1e-4)
    wanted = differences(surrogate.slopes)[0, 0]
    assert surrogate.curvatures(z, 1, every)[:, 0, 0] == pytest.approx(wanted, rel=0.02, abs=1e-4)


def test_a_check_widens_the_band_until_it_holds_the_runs():
    runs, check = points(12), points(1, 5)
    fitted, off = Surrogate(runs, outputs(runs)[1:2]), outputs(check)[1:2] + 3
    assert fitted.band(check, [0])[2, 0] < off and fitted.widen_to_hold(check, off)
    assert fitted.band(check, [0])[2, 0] == pytest.approx(off[0])
    assert not fitted.widen_to_hold(check, off * np.nan)
