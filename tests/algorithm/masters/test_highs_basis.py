import pyomo.environ as pyo
import pytest

from case_studies import unit_commitment
from pyomo_sborm.algorithm.masters import highs
from pyomo_sborm.algorithm.trust_region.method import TrustRegion
from tests.plugins.models import solve


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
def test_a_large_host_is_solved_from_scratch_only_once(monkeypatch):
    pivots, plain = [], highs.run

    def counting(solver, is_integer):
        plain(solver, is_integer)
        pivots.append(solver.getInfo().simplex_iteration_count)

    monkeypatch.setattr(highs, "run", counting)
    m = unit_commitment.host(units=12, hours=12)
    errors = 0.1 * unit_commitment.forecast_errors(m, 100)
    solve(unit_commitment.with_reserve(m, errors, is_joint=False), rel_gap=0.1)
    assert len(pivots) > 3 and max(pivots[1:]) < 0.6 * pivots[0]


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
def test_a_large_host_starts_at_its_relaxed_optimum_from_sparse_cuts(monkeypatch):
    names, plain = [], highs.HighsMaster.add_rows
    monkeypatch.setattr(highs.HighsMaster, "add_rows", lambda *args: names.append(args[1]) or plain(*args))
    m = unit_commitment.host(units=12, hours=12)
    unit_commitment.with_reserve(m, unit_commitment.forecast_errors(m, 100), is_joint=True)
    relaxed = pyo.TransformationFactory("sborm.extensive_form").create_using(m)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(relaxed)
    pyo.SolverFactory("highs").solve(relaxed)
    history = solve(m, rel_gap=0.1).extra_info.history
    assert history.cost[0] == pytest.approx(relaxed.cost()) and names[0] == "limit_state"


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
def test_a_relaxation_that_has_met_its_bound_takes_no_further_subproblem(monkeypatch):
    relaxed, plain = [], TrustRegion._attempt
    monkeypatch.setattr(
        TrustRegion, "_attempt", lambda *args: relaxed.append(args[0].is_relaxed) or plain(*args)
    )
    m = unit_commitment.host(units=4, hours=4)
    solve(
        unit_commitment.with_reserve(m, unit_commitment.forecast_errors(m, 100), is_joint=True), rel_gap=0.1
    )
    assert sum(relaxed) == 1
