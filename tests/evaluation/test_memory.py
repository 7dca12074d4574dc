import pytest

from pyomo_sborm import ModelingError
from pyomo_sborm.evaluation import memory


def test_the_error_gives_what_is_needed_and_what_is_available(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2_500_000_000)
    memory.require_memory(2.4e9, "The table", "Take less.")
    with pytest.raises(ModelingError) as error:
        memory.require_memory(8 * 10**12, "The table", "Take less.")
    assert str(error.value) == "The table needs about 8 TB of memory, and 2.5 GB is available. Take less."


def test_a_containers_limit_counts(monkeypatch, tmp_path):
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "tight").write_text("1000\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "none", tmp_path / "absent"])
    assert memory.available_memory() > 10**6
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "tight"])
    assert memory.available_memory() == 0
