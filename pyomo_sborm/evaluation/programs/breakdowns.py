"""Makes a limit state fail wherever a black box in it is taken to raise or return NaN."""

from __future__ import annotations

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.programs.graph import Graph


def failing_on_breakdown(graph: Graph, limit_states: list[int]) -> list[int]:
    """Each g becomes g + s |g|, where s is the sum of the breakdown scores of its boxes that have a budget.

    A score is zero where the box runs and above one where it does not, so this needs no unit of g.
    """
    if not any(op == "box" and detail[0].signature.has_budget for op, _, detail in graph.nodes):
        return limit_states
    return [_with_scores(graph, node) for node in limit_states]


def _with_scores(graph: Graph, node: int) -> int:
    nodes = [graph.nodes[n] for n in graph.under([node])]
    boxes = [
        (args, detail[0]) for op, args, detail in nodes if op == "box" and detail[0].signature.has_budget
    ]
    if boxes and any(op == "recourse" for op, _, _ in nodes):
        raise ModelingError(
            f"Black box '{boxes[0][1].signature.name}' has a budget=, so it cannot be in one limit state "
            "with a Recourse block, or inside one. Give each its own constraint, or leave the budget out."
        )
    scores = {graph.node("box", args, (box, box.signature.output_count)) for args, box in boxes}
    size = graph.multiply(graph.apply("sign", node), node)  # abs would make the solver look for a kink
    return graph.add([node, *(graph.multiply(score, size) for score in sorted(scores))])
