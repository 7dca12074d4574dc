import os

import pytest

from pyomo_sborm.algorithm.masters.subsolver_choice import find_ipopt


@pytest.fixture
def ipopt():
    """The path of a real Ipopt. Continuous integration must have one."""
    path = find_ipopt()
    if path is None:
        (pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip)("Ipopt was not found")
    return path


@pytest.fixture
def no_ipopt(monkeypatch, tmp_path):
    """Hides any Ipopt. Request `ipopt` first to keep its path."""
    monkeypatch.setenv("PATH", str(tmp_path / "empty"))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "empty"))
