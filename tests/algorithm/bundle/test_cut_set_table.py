import numpy as np
import pytest

from pyomo_sborm.algorithm.bundle import cut_set_table


@pytest.mark.parametrize("count", [1, 64, 65, 700])
@pytest.mark.parametrize("has_popcount", [True, False])
def test_wins_match_a_visit_to_every_cut_set(count, has_popcount, monkeypatch):
    monkeypatch.setattr(cut_set_table, "_WORKSPACE_WORDS", 300)
    if not has_popcount:
        monkeypatch.delattr(np, "bitwise_count", raising=False)
    rng = np.random.default_rng(count)
    cut_sets = [rng.choice(12, rng.integers(1, 6), replace=False) for _ in range(count)]
    values = rng.normal(size=(31, 12))
    order = values.argsort(axis=1)
    wins = cut_set_table.CutSetTable(cut_sets, 12).wins(order)
    for row, ranking, found in zip(values, order, wins):
        winners = [members[row[members].argmin()] for members in cut_sets]
        assert found.tolist() == np.bincount(winners, minlength=12)[ranking].tolist()
