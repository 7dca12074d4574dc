"""Each device of the Newton start, on a model where it saves work. The bounds leave room for rounding."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from case_studies import portfolio
from pyomo_sborm.algorithm.core.problem import translate
from pyomo_sborm.algorithm.search.state import Search
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.trust_region import newton_start
from tests.algorithm.supplies import supplies, work


@pytest.mark.parametrize(
    ("count", "size", "rows", "suits"),
    [(12, 2000, 0, True), (5, 2000, 0, False), (12, 400, 0, False), (12, 2000, 600, False)],
)
def test_only_many_variables_and_samples_on_a_small_host_get_newton_steps(count, size, rows, suits):
    m = supplies(count, size=size, rows=lambda x, f: [x[0] + x[1] - 500 - k for k in range(rows)]).build()
    assert newton_start.suits_newton(translate(m).problem) == suits


def test_a_rough_first_round_and_a_narrowing_blur_leave_one_small_lp():
    counts = work(supplies(30, size=20_000).build())
    assert counts["qps"] <= 19 and counts["lps"] <= 2 and counts["newton_rounds"] <= 3


def test_the_line_search_and_the_curvature_of_crossing_pieces_save_steps():
    assert work(supplies(20, 3, 4000).build())["qps"] <= 18


def test_the_curvature_of_the_cost_saves_steps():
    returns = portfolio.scenarios(15, 4000)
    m = portfolio.build(returns, 0.22)
    w = np.array(list(m.weight.values()), object)
    m.mean_return.expr = returns.mean().to_numpy() @ w - 3 * (w @ returns.cov().to_numpy() @ w)
    assert work(m, "locallyOptimal")["qps"] <= 10


def test_damped_steps_move_only_the_variables_that_promise_most():
    counts = work(supplies(80, size=1500).build())
    assert counts["columns"] <= 70 and counts["qps"] <= 17


def test_the_size_of_a_step_is_capped(monkeypatch):
    monkeypatch.setattr(newton_start, "_MOST_MOVING", 4)
    assert work(supplies(40, start=[5] * 40).build())["columns"] <= 4 + 21 + 1


def with_ties(case):
    rounded = {
        name: np.round(v / 20) * 20 if isinstance(name, str) else np.ones(len(v))
        for name, v in case.samples.items()
    }
    return replace(case, samples=rounded).build()


def test_variables_stay_exactly_at_their_bounds():
    """Otherwise they count as free, and samples are written out for them."""
    assert work(with_ties(supplies(20, 3, 4000)))["rows"] <= 50


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tied_samples_leave_the_hessian_finite_and_definite():
    assert work(with_ties(supplies(12, size=2000)))["qps"] >= 1


def test_an_unbounded_model_does_not_carry_the_start_away():
    m = supplies(12).build()
    m.cost.sense = pyo.maximize
    counts = work(m, "unbounded")
    assert counts["qps"] <= 480 and counts["largest_newton_cost"] < 1e12


def test_a_sweep_that_changes_next_to_nothing_is_the_last(monkeypatch):
    verify = Search.verify

    def rounded_up(search, point):
        point = verify(search, point)
        tail = point.on_pools[0].tail
        tail = tail._replace(superquantile=tail.superquantile + 1e-10)
        assert search.iterations <= 5
        return replace(point, on_pools=[point.on_pools[0]._replace(tail=tail)])

    monkeypatch.setattr(Search, "verify", rounded_up)
    assert work(supplies(12).build())["newton_rounds"] <= 3


def test_a_start_that_breaks_a_row_is_dropped(monkeypatch):
    monkeypatch.setattr(newton_start._Newton, "_line_search", lambda *arguments: -1.0)
    m = supplies(12, rows=lambda x, f: [sum(x[:6]) - 1, 1 - sum(x[6:])], upper=50).build()
    assert work(m)["newton_rounds"] == 0


def test_a_wide_band_is_thinned_for_its_covariance(monkeypatch):
    sizes, attaining = [], ConvexModel.attaining

    def counted(model, pieces, worst, samples):
        sizes.append(len(samples))
        return attaining(model, pieces, worst, samples)

    monkeypatch.setattr(ConvexModel, "attaining", counted)
    work(supplies(10, size=10_000, target=0.3).build())
    assert sizes[2] < 600  # after the cut at the start and the smoothed gradient; the band has 2,400


def test_the_blur_ends_where_the_samples_do():
    class Model:
        class linearization:
            weights, target = 0.01, 0.9

        def worst_pieces(self, pieces):
            return pieces

    assert newton_start._smoothed(Model(), np.full(100, 7.0), 0.4).value == pytest.approx(7)
