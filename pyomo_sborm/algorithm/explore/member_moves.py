"""Starts that rely on other members of the parallel gates.

A parallel system has a local optimum for each choice of which members to make strong. These
moves give up a member that the design leans on, or lean on one that it neglects.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pyomo_sborm.algorithm.core.point import Point
from pyomo_sborm.algorithm.masters.master import Master
from pyomo_sborm.algorithm.search.state import Biases, Search
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.cutting_planes import CuttingPlanes, Proposal
from pyomo_sborm.algorithm.subproblem.subproblem import Subproblem
from pyomo_sborm.arrays import Bools, Floats

#: A system's number, and the bytes of a bias on its limit states.
Idea = tuple[int, bytes]

# Each move costs about as much as a few steps.
_MOST_MOVES = 8
# In sizes: wide enough to reach another member's optimum.
_RADIUS, _LINEAR_RADIUS = 1.0, 10.0


def member_moves(search: Search, point: Point, uses: Counter[Idea]) -> Iterator[Biases]:
    """`uses` counts how often each idea has been tried. Those tried least go first."""
    if not search.problem.has_parallel_gates:
        return
    ideas = []
    local = search.local_model(search.refreshed(point))
    for risk, model in enumerate(local.models):
        # Integers can leave a constraint slack although it decides the design.
        if search.problem.host.integer.any() or model.is_tight(local.scales):
            ideas += [(priority, risk, bias) for priority, bias in _biases(model)]
    ideas.sort(key=lambda idea: (uses[idea[1], idea[2].tobytes()], -idea[0]))
    for _, risk, bias in ideas[:_MOST_MOVES]:
        uses[risk, bias.tobytes()] += 1
        yield {risk: bias}


def design_under(search: Search, master: Master, point: Point, biases: Biases) -> Floats | None:
    """The optimum of a wide subproblem whose gates rely on the members that `biases` favor.

    Its integers may be fractional.
    """
    local = search.local_model(search.refreshed(point), not master.keeps_host_exact, biases=biases)
    subproblem = Subproblem(local, master)
    radii = np.where(search.problem.nonlinear, _RADIUS, _LINEAR_RADIUS)
    subproblem.restrict(radii * local.scales)
    proposal = CuttingPlanes(subproblem, master, search.cuts).solve(_is_near_enough)
    return proposal.x if isinstance(proposal, Proposal) else None


def _is_near_enough(found: Proposal) -> bool:
    """For a start. Where the members cannot meet a target, a few percent of the violation do not matter."""
    return bool(found.gaps.max() < max(1e-3, 0.05 * found.violations.max()))


def _biases(model: ConvexModel) -> Iterator[tuple[float, Floats]]:
    """Ways to rank the limit states differently, each with its priority."""
    circuit = model.linearization.function.circuit
    if circuit.is_series:
        return
    center, tail = model.at_center, model.at_center.tail
    shares = np.bincount(model.limit_states[center.critical], tail.shares, circuit.leaf_count)
    for group in _alike(model):
        share = float(shares[group].sum())
        if circuit.system_values(group[:, None] * 1.0)[0] > 0:  # the system cannot do without them
            continue
        yield share, np.where(group, np.inf if share > 0 else -np.inf, 0.0)


def _alike(model: ConvexModel) -> list[Bools]:
    """Groups of limit states that the same change of design strengthens."""
    linearization = model.linearization
    pattern = linearization.function.program.jacobian_pattern
    slopes = linearization.jacobian.take(model.at_center.tail.samples, 1) @ model.at_center.tail.shares
    count = len(linearization.leaves)
    lengths = np.sqrt(np.bincount(pattern.outputs, slopes**2, count))
    directions = np.round(slopes / np.where(lengths > 0, lengths, 1)[pattern.outputs], 6).tolist()
    firsts = np.searchsorted(pattern.outputs, np.arange(count + 1)).tolist()
    variables = pattern.variables.tolist()
    labels: dict[tuple[float, ...], int] = {}
    label_of = np.array(
        [labels.setdefault((*variables[a:b], *directions[a:b]), len(labels)) for a, b in pairwise(firsts)]
    )
    return [label_of == label for label in labels.values()]
