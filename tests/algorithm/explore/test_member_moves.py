"""Moves to other members of parallel gates, against the extensive form's global optimum."""

import pytest

from case_studies.random_systems.study import compare

#: By seed, as `global_optimum` finds them.
OPTIMA = {57: 6.364935, 159: 6.525382, 179: 7.785819, 477: 5.28954}


@pytest.mark.parametrize("seed", [57, 159, 179, 477])
def test_other_members_get_other_integers(seed):
    assert abs(compare(seed, OPTIMA[seed])["gap"]) < 1e-5
