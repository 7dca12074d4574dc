"""Judges what a solver claims. A claim stands unless verified evidence refutes it."""

from dataclasses import dataclass

import numpy as np

from case_studies.verdicts.problem import LENIENT, Problem
from case_studies.verdicts.witnesses import REACH, Witnesses

RIGHT, CRASH, NO_VERDICT, LOCAL_INFEASIBLE = "right", "crash", "no verdict", "local infeasible"
SKIPPED, UNSAFE = "skipped", "unsafe"
# What a design may cost too much, as a share of the cost's size.
_GLOBAL_GAP, _LOCAL_GAP = 1e-5, 1e-4


@dataclass
class Claim:
    """A solver's answer, in canonical units and as a minimization."""

    ending: str
    design: np.ndarray | None = None
    message: str = ""
    lower_bound: float = -np.inf
    upper_bound: float = np.inf


@dataclass
class Finding:
    kind: str
    reason: str = ""
    witness: np.ndarray | None = None

    @property
    def is_false(self) -> bool:
        return self.kind == UNSAFE or self.kind.startswith("false")


def judge(problem: Problem, claim: Claim) -> Finding:
    x, witnesses = claim.design, Witnesses(problem)
    if x is not None:
        if violation := problem.violation(x, LENIENT):
            return Finding(UNSAFE, f"{claim.ending}, but {violation}", x)
        x = np.where(problem.integer, x.round(), x).clip(problem.lower, problem.upper)
    if claim.ending in ("optimal", "locallyOptimal"):
        if x is None:
            return Finding(UNSAFE, f"{claim.ending}, but no design was loaded")
        finding = _judge_optimum(problem, witnesses, claim.ending, x)
    elif claim.ending == "infeasible":
        finding = _judge_infeasible(problem, witnesses, claim.message)
    elif claim.ending == "unbounded":
        finding = _judge_unbounded(problem, witnesses)
    else:
        finding = Finding(NO_VERDICT, f"{claim.ending}: {claim.message}")
    return finding if finding.is_false else _false_bound(problem, witnesses, claim, x) or finding


def _judge_optimum(problem: Problem, witnesses: Witnesses, ending: str, x: np.ndarray) -> Finding:
    cost, is_global = problem.cost_at(x), ending == "optimal"
    cutoff = cost - (_GLOBAL_GAP if is_global else _LOCAL_GAP) * problem.cost_size(x)
    searches = {}
    if not problem.is_convex or np.abs(x).max() > REACH / 2:
        searches["a descent"] = lambda: witnesses.downhill(x, cutoff)
        searches["one change of an integer"] = lambda: witnesses.next_door(x, cutoff)
    if is_global or problem.is_convex:
        searches["a global search"] = lambda: witnesses.anywhere(cutoff, x)
    for name, search in searches.items():
        if (witness := search()) is not None:
            reason = f"costs {cost:.8g}, but {name} gives {problem.cost_at(witness):.8g}"
            return Finding(f"false {ending}", reason, witness)
    return Finding(RIGHT)


def _judge_infeasible(problem: Problem, witnesses: Witnesses, message: str) -> Finding:
    witness = problem.anchor if problem.violation(problem.anchor) is None else witnesses.anywhere(np.inf)
    if witness is None:
        return Finding(RIGHT)
    is_excused = "local" in message.lower() and not problem.is_convex
    return Finding(LOCAL_INFEASIBLE if is_excused else "false infeasible", "a design is feasible", witness)


def _judge_unbounded(problem: Problem, witnesses: Witnesses) -> Finding:
    if problem.has_floor:
        return Finding("false unbounded", "the cost is bounded below by construction")
    if (floor := witnesses.floor()) is not None:
        return Finding("false unbounded", f"the exact LP has the optimum {floor:.8g}")
    return Finding(RIGHT)


def _false_bound(
    problem: Problem, witnesses: Witnesses, claim: Claim, x: np.ndarray | None
) -> Finding | None:
    gap = _GLOBAL_GAP * problem.cost_size(problem.anchor if x is None else x)
    if x is not None:
        cost = problem.cost_at(x)
        if claim.lower_bound > cost + gap or gap < abs(claim.upper_bound - cost) < np.inf:
            bounds = f"{claim.lower_bound:.8g} and {claim.upper_bound:.8g}"
            return Finding("false bound", f"the bounds are {bounds}, but the design costs {cost:.8g}", x)
        if claim.ending == "optimal" and claim.lower_bound <= cost + gap / 100:
            return None  # the search for a cheaper design has covered it
    if (
        claim.lower_bound > -np.inf
        and (witness := witnesses.anywhere(claim.lower_bound - gap, x)) is not None
    ):
        reason = f"the bound is {claim.lower_bound:.8g}, but a design costs {problem.cost_at(witness):.8g}"
        return Finding("false bound", reason, witness)
    return None
