"""Moves to other members of parallel gates, against the extensive form's global optimum."""

import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies.random_systems.study import RandomSystem, compare
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector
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


def test_a_gate_of_many_members_gets_few_moves():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(0, 9), initialize=lambda m, i: 9 * (i == 0))
    m.cost = pyo.Objective(expr=sum((1 + i) * m.x[i] for i in m.x))
    m.v = RandomVector({"load": np.linspace(1, 2, 200)})
    members = [m.v["load"] - x for x in m.x.values()]
    m.safe = BufferedReliabilityConstraint(limit_states=members, cut_sets=[list(m.x)], target=0.05)
    assert (solve(m).extra_info.history.action == "explore").sum() <= 10
