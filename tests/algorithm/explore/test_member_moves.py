"""Moves to other members of parallel gates, against the extensive form's global optimum."""

import pytest

from case_studies.random_systems.study import RandomSystem, compare
from tests.algorithm.truth import solve

#: By seed, as `global_optimum` finds them.
OPTIMA = {22: 8.009087, 39: 5.216590, 57: 6.364935, 82: 6.55239, 159: 6.525382, 179: 7.785819, 477: 5.28954}


@pytest.mark.parametrize("seed", [39, 57, 159, 179, 477])
def test_other_members_get_other_integers(seed):
    assert abs(compare(seed, OPTIMA[seed])["gap"]) < 1e-5


@pytest.mark.parametrize("seed", [22, 82], ids=["far away", "uphill, in a short tail"])
def test_another_members_optimum_is_reached(seed):
    assert abs(compare(seed, OPTIMA[seed])["gap"]) < 1e-5


@pytest.mark.parametrize(("seed", "most"), [(52, 10), (14, 10)], ids=["alike starts", "alike members"])
def test_moves_that_are_alike_are_made_once(seed, most):
    assert len(solve(RandomSystem(seed).build()).extra_info.history) <= most
