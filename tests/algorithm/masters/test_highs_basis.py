import pytest

from case_studies import unit_commitment
from pyomo_sborm.algorithm.masters import highs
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
