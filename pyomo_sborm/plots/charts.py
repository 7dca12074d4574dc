"""Charts of the history, the tail, its shares and the frontier."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_sborm.analysis.explanation import Explanation
from pyomo_sborm.analysis.subject import extra_info_of, subject_of
from pyomo_sborm.analysis.tail_samples import worst_with_ties
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.statistics.tail import buffer_threshold, tail_of
from pyomo_sborm.modeling.constraint import ReliabilityData
from pyomo_sborm.plots.style import BLUE, GRAY, INK, ORANGE, PALE, RED, axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 12
_LONGEST_LABEL = 40
_BINS = 40
# The tail is drawn with this multiple of its probability, to show what it is the tail of.
_CONTEXT = 3
# Adaptive samples reach so far that the rest would be one bin. This share of the tail joins the last.
_SHARE_DRAWN = 1e-3
# A superquantile or violation this small, against the largest in the history, is rounding.
_ROUNDING = 1e-6


def convergence(results: Any, ax: Axes | None = None) -> Axes:
    """The cost at each iteration of a solve, and whether the solver saw a constraint violated there.

    Args:
        results: What `solve` returned.
        ax: The Matplotlib Axes to draw on, by default those of a new figure. They are returned.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> results = pyo.SolverFactory("sborm").solve(m)
        >>> sborm.plots.convergence(results).figure.savefig("convergence.png")
    """
    history = extra_info_of(results, "plots.convergence").history
    if history.empty:
        raise ModelingError("plots.convergence: the solve ended before its first iteration. See its message.")
    ax = axes_or_new(ax)
    explorations = history["iteration"][history["action"] == "explore"]
    # The last row of an iteration is its check on all samples, if it had one.
    history = history.drop_duplicates("iteration", keep="last")
    excess = history[["superquantile", "host_violation"]]
    scale = excess.abs().replace(np.inf, np.nan).max().fillna(0)
    violates = (excess > _ROUNDING * scale.clip(lower=1e-3)).any(axis=1).to_numpy()
    steps, costs = history["iteration"].to_numpy(), history["cost"].to_numpy()
    ax.plot(steps, costs, color=GRAY, linewidth=1)
    for shown, label, edge, face in (
        (~violates, "no violation seen", BLUE, BLUE),
        (violates, "violates a constraint", RED, "white"),
    ):
        if shown.any():
            ax.plot(steps[shown], costs[shown], "o", markersize=5, color=edge, mfc=face, label=label)
    if (cost := _final_cost(results)) is not None:
        ax.axhline(cost, color=INK, linewidth=0.8, linestyle="--", zorder=1, label=f"result, {cost:.6g}")
    for count, step in enumerate(explorations):
        label = "_repeat" if count else "search for a cheaper optimum"
        ax.axvline(step - 0.5, color=GRAY, linewidth=1, linestyle=":", label=label)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", ylabel="cost")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
    return ax


def _final_cost(results: Any) -> float | None:
    if hasattr(results, "incumbent_objective"):
        return results.incumbent_objective
    problem = results.problem
    cost = problem.upper_bound if int(problem.sense) == 1 else problem.lower_bound
    return cost if np.isfinite(cost) else None


def tail(constraint: ReliabilityData, ax: Axes | None = None) -> Axes:
    """A histogram of the system's largest limit states: the failures, and the buffer that offsets them.

    A conventional constraint has no buffer, and its limit states are drawn in like units if it has several.

    Args:
        constraint: One reliability constraint, which is drawn at the variables' current values.
        ax: The Matplotlib Axes to draw on, by default those of a new figure. They are returned.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> sborm.plots.tail(m.safe).figure.savefig("tail.png")
    """
    subject = subject_of(constraint, "plots.tail", differentiable=False)
    ax = axes_or_new(ax)
    evaluation = constraint.evaluate()
    failure, buffered = evaluation.failure_probability, evaluation.probability
    worst = worst_with_ties(subject.system, subject.x, min(1.0, _CONTEXT * max(evaluation.target, buffered)))
    values, weights = worst.values, np.broadcast_to(worst.weights, worst.values.shape)
    at_target = tail_of(values, worst.weights, evaluation.target)

    # Bins end at zero, and the lowest is left out unless all of its samples were found.
    least = _SHARE_DRAWN * evaluation.target * evaluation.is_adaptive
    highest = tail_of(values, worst.weights, least).quantile if least else values.max()
    width = (highest - values.min() or abs(values[0]) or 1.0) / _BINS
    bins = np.ceil(np.minimum(values, highest) / width).astype(int)
    is_whole = worst.mass >= 1 - 1e-9 or values[bins == bins.min()].max() >= at_target.quantile
    shown = bins >= bins.min() + (not is_whole)
    first = bins[shown].min()
    edges = width * np.arange(first - 1, bins.max() + 1)

    threshold = buffer_threshold(values, worst.weights)
    in_tail = (values > (-np.inf if threshold is None else threshold)) * weights * (buffered > 0)
    if (at_edge := (values == threshold) * weights).any():
        in_tail = in_tail + at_edge * max(0.0, buffered - in_tail.sum()) / at_edge.sum()
    failed = (values > 0) * weights
    below = np.zeros(len(edges) - 1)
    parts = [
        (failed, RED, f"failure, probability {failure:.3g}"),
        (in_tail - failed, ORANGE, f"buffer, probability {buffered - failure:.3g}"),
        (weights - in_tail, PALE, "other samples"),
    ]
    if not evaluation.is_buffered:
        parts[1:] = [(weights - failed, PALE, "other samples")]
    for part, color, label in parts:
        above = below + np.bincount(bins[shown] - first, part[shown], len(below)) / width
        ax.stairs(above, edges, baseline=below, fill=True, color=color, linewidth=0, label=label)
        below = above
    ax.axvline(at_target.quantile, color=INK, linewidth=1, linestyle="--", label="quantile at the target")
    if evaluation.is_buffered:
        ax.axvline(evaluation.superquantile, color=INK, linewidth=1, label="superquantile at the target")
    ax.set(xlabel=f"system limit state of '{literal(constraint.name)}'", ylabel="probability density")
    ax.set_ylim(0, 1.05 * below.max())
    ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
    title = (
        f"buffered probability {buffered:.3g}" if evaluation.is_buffered else f"beta {evaluation.beta:.3g}"
    )
    ax.legend(title=title, alignment="left", loc="upper right", edgecolor="none", framealpha=0.9)
    return ax


def shares(explanation: Explanation, ax: Axes | None = None, *, by: str = "cut_sets") -> Axes:
    """Bars for the largest shares of the tail.

    Args:
        explanation: The result of `explain`.
        ax: The Matplotlib Axes to draw on, by default those of a new figure. They are returned.
        by: "cut_sets" or "limit_states".

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> sborm.plots.shares(sborm.explain(m.safe), by="limit_states").figure.savefig("shares.png")
    """
    if not isinstance(explanation, Explanation):
        raise ModelingError(
            f"plots.shares takes the result of explain(), not a {type(explanation).__name__}."
        )
    if by not in ("cut_sets", "limit_states"):
        raise ModelingError(f"plots.shares: by={by!r} is unknown. Choose 'cut_sets' or 'limit_states'.")
    ax = axes_or_new(ax)
    share = getattr(explanation, by)["share"]
    share = 100 * share[share > 0]
    count = len(share) if len(share) <= _MOST_BARS else _MOST_BARS - 1
    labels = [" & ".join(map(str, name)) if by == "cut_sets" else str(name) for name in share.index[:count]]
    labels = [text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..." for text in labels]
    widths, colors = share.iloc[:count].tolist(), [BLUE] * count
    if count < len(share):
        labels.append(f"{len(share) - count:,} others")
        widths.append(share.iloc[count:].sum())
        colors.append(PALE)
    places = np.arange(len(widths))
    ax.bar_label(ax.barh(places, widths, color=colors), fmt="%.1f", padding=3)
    ax.set_yticks(places, list(map(literal, labels)))
    ax.set(
        xlabel=f"share of the tail of '{literal(explanation.evaluation.name)}' (%)",
        ylabel="cut-set" if by == "cut_sets" else "limit state",
        xlim=(0, 1.1 * max(widths)),
        ylim=(len(widths) - 0.4, -0.6),
    )
    return ax


def frontier(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The cost against the target, from the table that `pyomo_sborm.frontier` returns.

    Args:
        table: The result of `pyomo_sborm.frontier`.
        ax: The Matplotlib Axes to draw on, by default those of a new figure. They are returned.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> sborm.plots.frontier(sborm.frontier(m, [0.2, 0.4])).figure.savefig("frontier.png")
    """
    if not isinstance(table, pd.DataFrame) or table.index.name != "target" or "cost" not in table:
        raise ModelingError("plots.frontier takes the table that frontier(model, targets) returns.")
    ax = axes_or_new(ax)
    from matplotlib import ticker

    cost = table["cost"].sort_index()
    ax.plot(cost.index, cost.to_numpy(), "o-", markersize=5)
    if len(missing := cost.index[cost.isna()]):
        along_the_top = ax.get_xaxis_transform()
        ax.plot(missing, [0.97] * len(missing), "x", color=RED, transform=along_the_top, label="no design")
        ax.legend(frameon=False)
    kind = "buffered " if table.attrs.get("is_buffered", True) else ""
    ax.set(xscale="log", xlabel=f"target {kind}failure probability", ylabel="cost")
    if cost.index[-1] < 1000 * cost.index[0]:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set(major_formatter=ticker.StrMethodFormatter("{x:g}"), minor_formatter=ticker.NullFormatter())
    ax.grid(color=PALE, linewidth=0.5)
    return ax
