import itertools

import numpy as np
import pytest

from pyomo_sborm.algorithm.strategies.surrogate.outposts import _directions, _hitting_set


@pytest.mark.parametrize("width", [3, 4, 6])
def test_each_axis_and_each_corner_of_two_entries_gets_an_outpost(width):
    points, directions = np.random.default_rng(width).normal(size=(width, 20_000)), _directions(width)
    outposts = points[:, _hitting_set(points, directions, np.full(len(directions), 2.33), 0.01)]
    assert outposts.shape[1] <= 4 * width
    assert (outposts.max(axis=1) >= 2.33).all() and (outposts.min(axis=1) <= -2.33).all()
    for (i, j), signs in itertools.product(
        itertools.combinations(range(width), 2), itertools.product((1, -1), repeat=2)
    ):
        assert (outposts[[i, j]].T * signs > 1.28).all(axis=1).any()
