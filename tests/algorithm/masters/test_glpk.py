"""Generated models on which GLPK once misled the search, judged by an exact LP or MILP."""

import shutil

import pytest

from case_studies.verdicts.judge import RIGHT
from case_studies.verdicts.runs import run

pytestmark = pytest.mark.skipif(shutil.which("glpsol") is None, reason="glpsol was not found")


@pytest.mark.parametrize(
    "seed, options",
    [
        pytest.param(22142, {}, id="rounding noise in a row"),
        pytest.param(22112, {}, id="an unbounded master"),
        pytest.param(23037, {}, id="a fractional bound on an integer"),
        pytest.param(23274, {"mipgap": 0.2}, id="a stop at its gap"),
    ],
)
def test_glpk_as_the_subsolver(seed, options):
    judgement = run(seed, subsolver="glpk", subsolver_options=options, time_limit=None)
    assert judgement.kind == RIGHT, judgement
