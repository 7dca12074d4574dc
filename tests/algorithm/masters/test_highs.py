"""What happens when HiGHS fails."""

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies.random_systems.study import RandomSystem
from pyomo_sborm import ReliabilityConstraint
from pyomo_sborm.algorithm.masters.highs import HighsMaster

UNKNOWN = highspy.HighsModelStatus.kUnknown


def conventional(problem):
    m = problem.build()
    states = {q: state.expr for q, state in m.safe.limit_states.items()}
    m.del_component(m.safe)
    m.safe = ReliabilityConstraint(limit_states=states, cut_sets=problem.cut_sets, target=0.15)
    return m


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
@pytest.mark.parametrize("good_runs", [0, 1, 2, 4, 7])
@pytest.mark.parametrize(
    ("seed", "build", "starts"),
    [
        (1, RandomSystem.build, 1),
        (57, RandomSystem.build, 1),
        (2, RandomSystem.build, 3),
        (2, conventional, 1),
    ],
)
def test_a_failure_at_any_moment_ends_without_a_claim(seed, build, starts, good_runs, monkeypatch):
    problem, run, runs = RandomSystem(seed), HighsMaster._run, []

    def failing(master, integer):
        runs.append(master)
        return run(master, integer) if len(runs) <= good_runs else UNKNOWN

    monkeypatch.setattr(HighsMaster, "_run", failing)
    m = build(problem)
    m.x[:] = 8  # beyond the budget, so the start needs HiGHS too
    results = pyo.SolverFactory("sborm").solve(m, starts=starts)
    assert results.solver.termination_condition == ("minStepLength" if len(runs) > good_runs else "optimal")
    x = np.array([x() for x in m.x.values()])
    assert (x == 8).all() or build is conventional or problem.is_feasible(x)


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
@pytest.mark.parametrize("statuses", [[UNKNOWN], [UNKNOWN] * 2, [highspy.HighsModelStatus.kInfeasible]])
def test_failures_and_a_false_infeasible_get_other_opinions(statuses, monkeypatch):
    run, answers = HighsMaster._run, list(statuses)
    monkeypatch.setattr(HighsMaster, "_run", lambda *args: answers.pop() if answers else run(*args))
    m = RandomSystem(0).build()
    m.x[:] = 8
    assert pyo.SolverFactory("sborm").solve(m).solver.termination_condition == "optimal"
