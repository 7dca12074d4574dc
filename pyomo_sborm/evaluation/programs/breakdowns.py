"""Makes a limit state fail wherever a black box in it is taken to raise or return NaN."""

from __future__ import annotations

from pyomo_sborm.evaluation.programs.graph import Graph


def failing_on_breakdown(graph: Graph, limit_states: list[int]) -> list[int]:
    """Each g becomes g + s |g|, where s is the sum of the breakdown scores of its boxes that have a budget.

    A score is zero where the box runs and above one where it does not, so this needs no unit of g.
    """
    if not any(op == "box" and detail[0].signature.has_budget for op, _, detail in graph.nodes):
        return limit_states
    return [_with_scores(graph, node) for node in limit_states]


def _with_scores(graph: Graph, node: int) -> int:
    scores = {
        graph.node("box", args, (detail[0], detail[0].signature.output_count))
        for op, args, detail in [graph.nodes[n] for n in graph.under([node])]
        if op == "box" and detail[0].signature.has_budget
    }
    size = graph.multiply(graph.apply("sign", node), node)  # abs would make the solver look for a kink
    return graph.add([node, *(graph.multiply(score, size) for score in sorted(scores))])
