import itertools

import numpy as np
import pytest

from pyomo_sborm.algorithm.strategies.surrogate.outposts import _RANDOM_DIRECTIONS, Outposts


def outposts_among_normals(width):
    points = np.random.default_rng(width).normal(size=(width, 20_000))
    return Outposts(points, points, np.full(2 * width + _RANDOM_DIRECTIONS, 2.33), 0.01)


@pytest.mark.parametrize("width", [3, 4, 6])
def test_each_axis_and_each_corner_of_two_entries_gets_an_outpost(width):
    assert_all_regions_are_held(outposts_among_normals(width).first)


@pytest.mark.parametrize("width", [3, 4])
def test_new_outposts_hold_the_same_regions_with_other_samples(width):
    outposts = outposts_among_normals(width)
    is_known = np.isin(outposts.candidates[0], outposts.first[0])
    others = outposts.unlike(is_known, is_known, 0)
    assert not np.isin(others[0], outposts.first[0]).any()
    assert_all_regions_are_held(others)


def assert_all_regions_are_held(outposts):
    width = len(outposts)
    assert outposts.shape[1] <= 4 * width
    assert (outposts.max(axis=1) >= 2.33).all() and (outposts.min(axis=1) <= -2.33).all()
    for (i, j), signs in itertools.product(
        itertools.combinations(range(width), 2), itertools.product((1, -1), repeat=2)
    ):
        assert (outposts[[i, j]].T * signs > 1.28).all(axis=1).any()


def test_spared_runs_go_to_wedges():
    outposts, generator = outposts_among_normals(3), np.random.default_rng(0)
    nothing = np.zeros(outposts.candidates.shape[1], bool)
    few, more = outposts.first, outposts.unlike(nothing, nothing, 100)
    held = []
    for normals in generator.normal(size=(200, 2, 3)):
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        edge = np.quantile((normals @ outposts.candidates).min(axis=0), 0.98)
        held.append([(normals @ points).min(axis=0).max() >= edge for points in (few, more)])
    assert more.shape[1] <= 18 and np.mean(held, axis=0)[0] < 0.88 < np.mean(held, axis=0)[1]


def test_a_run_settles_its_wedges_only_if_it_was_foreseen():
    outposts = outposts_among_normals(2)
    is_known = np.arange(outposts.candidates.shape[1]) % 2 == 0
    assert outposts.unlike(is_known, is_known, 100).shape[1] < 12
    assert outposts.unlike(is_known, np.zeros_like(is_known), 100).shape[1] == 12
