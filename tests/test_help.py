"""`help()` on each public name describes every parameter, and has an example that runs."""

import doctest
import inspect
import re

import matplotlib
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_sborm
from pyomo_sborm.analysis.explanation import Explanation
from pyomo_sborm.evaluation.evaluation import Evaluation
from pyomo_sborm.modeling.constraint import ReliabilityData
from pyomo_sborm.modeling.recourse import RecourseData
from pyomo_sborm.system.gates import Gate
from tests.pages import ROOT


def own_methods(kind):
    """Those that override Pyomo's are Pyomo's to describe."""
    return [
        method
        for name, method in vars(kind).items()
        if inspect.isfunction(method) and name[0] != "_" and not any(hasattr(b, name) for b in kind.__bases__)
    ]


EXPORTS = [getattr(module, name) for module in (pyomo_sborm, pyomo_sborm.plots) for name in module.__all__]
NAMED = [*filter(callable, EXPORTS), Evaluation, Explanation, Gate]
CLASSES = [*filter(inspect.isclass, NAMED), ReliabilityData, RecourseData]
METHODS = [method for kind in CLASSES for method in own_methods(kind)]
LEGACY_SOLVER = type(pyo.SolverFactory("sborm"))
TRANSFORMATIONS = [
    pyo.TransformationFactory.get_class(name)
    for name in pyo.TransformationFactory
    if name.startswith("sborm.")
]
PUBLIC = [*NAMED, *METHODS, type(SolverFactory("sborm")), LEGACY_SOLVER, *TRANSFORMATIONS]


def path(thing):
    return f"{thing.__module__}.{thing.__qualname__}"


each_public = pytest.mark.parametrize("thing", PUBLIC, ids=path)


def parameters(thing):
    if thing in TRANSFORMATIONS:
        return {*thing.CONFIG, "targets", "reverse"}
    if hasattr(thing, "CONFIG"):
        return set(thing.CONFIG)
    function = thing.__init__ if inspect.isclass(thing) else thing
    return set(inspect.signature(function).parameters) - {"self"} if inspect.isfunction(function) else set()


@each_public
def test_exactly_the_parameters_are_described(thing):
    sections = re.findall(
        r"^(?:Args|Attributes):\n((?:    .*\n)+)", inspect.cleandoc(thing.__doc__) + "\n", re.M
    )
    assert set(re.findall(r"^    \**(\w+): \S", "".join(sections), re.M)) == parameters(thing)


@each_public
def test_the_example_runs(thing, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, path(thing), None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    pyplot.close("all")
    assert attempted, "there is no example"
    assert not failed, "".join(report)


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = set()
    for name, members in re.findall(r"^::: (\S+)\n(?: +options:\n +members: \[(.*)\])?", page, re.M):
        listed |= {name, *(f"{name}.{member}" for member in members.split(", "))}
    assert {path(thing) for thing in PUBLIC if thing is not LEGACY_SOLVER} - listed == set()
