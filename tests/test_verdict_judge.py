"""The judge of verdicts convicts planted faults, acquits true claims, and sees the model that Pyomo does."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from case_studies.verdicts.__main__ import main
from case_studies.verdicts.generator import generate
from case_studies.verdicts.judge import Claim, judge
from case_studies.verdicts.problem import Curve, Kink, Problem, System
from case_studies.verdicts.pyomo_form import build
from case_studies.verdicts.witnesses import Witnesses


def supply(states=((-1, -1),), cost=(1, 2), factors=None, least=1, integer=(False, False), **terms):
    """Limit states demand + slopes . x. The worst half of the demands has the mean 3.5."""
    coefficients = np.zeros((len(states), 2, 1 + len(cost)))
    coefficients[:, 1, 0], coefficients[:, 0, 1:3] = 1, states
    system = System(coefficients, np.array(factors or [1.0] * len(states)), 0.5, least)
    samples = np.column_stack([np.ones(4), [1, 2, 3, 4]])
    box = np.zeros(2), np.full(2, 10.0), np.array(integer), np.full(2, 5.0)
    return Problem(*box, samples, np.full(4, 0.25), np.array([0.0, *cost]), systems=[system], **terms)


def verdict(problem, ending, design=None, **claimed):
    return judge(problem, Claim(ending, design and np.array(design, float), **claimed)).kind


@pytest.mark.parametrize(
    ("ending", "design", "claimed", "kind"),
    [
        ("optimal", [3.5, 0], {"lower_bound": 3.5, "upper_bound": 3.5}, "right"),
        ("optimal", [3.4999, 0], {}, "unsafe"),
        ("optimal", [3.5001, 0], {}, "false optimal"),
        ("optimal", [3.5, 0], {"upper_bound": 3.4}, "false bound"),
        ("locallyOptimal", [3.5001, 0], {}, "right"),
        ("locallyOptimal", [3.49, 0.01], {}, "false locallyOptimal"),
        ("maxTimeLimit", [5, 0], {"lower_bound": 3.4}, "no verdict"),
        ("maxTimeLimit", [5, 0], {"lower_bound": 3.6}, "false bound"),
        ("maxTimeLimit", [5, -0.1], {}, "unsafe"),
        ("infeasible", None, {"message": "The search is local."}, "false infeasible"),
        ("unbounded", None, {}, "false unbounded"),
    ],
)
def test_claims_on_a_linear_problem(ending, design, claimed, kind):
    assert verdict(supply(), ending, design, **claimed) == kind


def test_true_infeasible_and_unbounded_stand():
    assert verdict(supply(states=[(-0.1, -0.1)]), "infeasible") == "right"
    endless = supply(cost=(-1, 2))
    endless.upper[0] = np.inf
    assert verdict(endless, "unbounded") == "right"
    assert verdict(endless, "optimal", [1e9, 0]) == "false optimal"


def test_limit_states_far_apart_are_judged_exactly():
    # The large one must hold on its worst sample, and the small one then on the mean of the tail.
    problem = supply(states=[(-1, 0), (0, -1)], factors=[1e9, 1])
    assert verdict(problem, "optimal", [3.5, 3.5]) == "unsafe"
    assert verdict(problem, "optimal", [4, 3.5]) == "right"
    assert verdict(problem, "optimal", [4, 3.501]) == "false optimal"


def test_a_distant_optimum_is_no_fault_but_a_tie_is():
    parallel = supply(states=[(-1, 0), (0, -1)], least=2)
    assert verdict(parallel, "locallyOptimal", [0, 3.5]) == "right"
    assert verdict(parallel, "optimal", [0, 3.5]) == "false optimal"
    assert verdict(parallel, "infeasible", message="The search is local.") == "local infeasible"
    assert verdict(parallel, "infeasible") == "false infeasible"
    parallel.lower[1] = 3.5
    assert verdict(parallel, "locallyOptimal", [3.5, 3.5]) == "false locallyOptimal"


def test_a_peak_is_no_minimum_but_a_design_behind_a_near_ridge_is():
    kink = Kink("abs", np.array([[-5.0, 1, 0], [5, -1, 0]]), is_concave=True)
    for terms in ({"kinks": [kink]}, {"curves": [Curve("square", 0, 0, 5)]}):
        problem = supply(cost=(0, 1, -1), **terms)
        assert verdict(problem, "locallyOptimal", [5, 0]) == "false locallyOptimal"
        problem.upper[0] = 5.02
        assert verdict(problem, "locallyOptimal", [5.02, 0]) == "right"


def test_one_change_of_an_integer():
    problem = supply(states=[(-1, -1), (0, 0)], least=2, integer=(True, False))
    assert verdict(problem, "locallyOptimal", [2, 1.5]) == "false locallyOptimal"
    assert verdict(problem, "locallyOptimal", [4, 0]) == "right"
    assert verdict(problem, "locallyOptimal", [3.5, 0]) == "unsafe"


def extensive_optimum(p):
    """One MILP in the design, a threshold, and an excess for each sample."""
    (system,), count = p.systems, len(p.samples)
    extra = np.column_stack([np.ones(count), np.eye(count)])
    blocks = [(p.samples @ state, -extra, -np.inf) for state in system.coefficients]
    blocks.append((np.zeros((1, len(p.cost))), np.append(1, p.weights / system.target)[None], -np.inf))
    for rows, lower in ((p.rows, -np.inf), (p.equations, 0)):
        blocks += [(row[None], np.zeros((1, count + 1)), lower) for row in rows]
    found = optimize.milp(
        np.append(p.cost[1:], np.zeros(count + 1)),
        constraints=[(np.hstack([a[:, 1:], b]), lower - a[:, 0], -a[:, 0]) for a, b, lower in blocks],
        bounds=([*p.lower, -np.inf, *[0] * count], [*p.upper, *[np.inf] * (count + 1)]),
        integrality=[*p.integer, *[0] * (count + 1)],
        options={"mip_rel_gap": 0},
    )
    return p.cost[0] + found.fun


def test_the_search_finds_the_optimum_of_the_extensive_form():
    unfit = {"two_systems", "capped_load", "mixed_limit_states", "any_side", "tight", "big_m"}
    cases = [generate(seed) for seed in range(300)]
    problems = [c.problem for c in cases if c.family.startswith("linear, convex") and not unfit & {*c.traits}]
    assert len(problems) > 10
    for p in problems:
        if len(p.samples) <= 300:
            assert p.cost_at(Witnesses(p).anywhere(np.inf)) == pytest.approx(extensive_optimum(p), abs=1e-5)


@pytest.mark.parametrize("seed", range(60))
def test_pyomo_and_numpy_forms_agree(seed):
    case = generate(seed)
    p, disguise, m = case.problem, case.disguise, build(case)
    if "ordinary" in case.traits:
        assert p.violation(p.anchor) is None
    x = p.anchor + np.random.default_rng(seed).uniform(-0.5, 0.5, p.size)
    for variable, value in zip(m.x.values(), x * disguise.variables):
        variable.set_value(value, skip_validation=True)
    terms = p.terms(x)
    assert pyo.value(m.cost) / disguise.cost == pytest.approx(p.cost_at(x))
    for written, row, unit in zip(m.rows.values(), p.rows, disguise.rows, strict=True):
        assert -written.slack() / unit == pytest.approx(row @ terms)
    for written, row, unit in zip(m.equations.values(), p.equations, disguise.equations, strict=True):
        assert -written.uslack() / unit == pytest.approx(row @ terms)
    for number, (system, unit) in enumerate(zip(p.systems, disguise.systems, strict=True)):
        written = m.component(f"safe{number}").evaluate().superquantile / unit
        assert written == pytest.approx(p.superquantile(system, x), abs=1e-12 * system.factors.max())


def test_the_command_fills_a_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- verdicts -->\n<!-- end -->\n")
    main(["--seeds", "0", "1", "--option", "explore=False", "--write", str(page)])
    assert "| All | 2 |" in page.read_text()
