"""Why a design is as it is: what fills the tail, and what would change it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sborm.analysis.causes import causes
from pyomo_sborm.analysis.failure_point import most_likely_failure
from pyomo_sborm.analysis.gradient import buffered_gradient, failure_gradient
from pyomo_sborm.analysis.subject import Subject, extra_info_of, subject_of
from pyomo_sborm.analysis.tail_samples import TailSamples, entries_of, tail_samples, worst_with_ties
from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.evaluation import Evaluation
from pyomo_sborm.evaluation.statistics.density import WIDEST_REACH
from pyomo_sborm.modeling.constraint import ReliabilityData
from pyomo_sborm.modeling.responses import responders_in

_PRINTED_ROWS = 8
_PRINTED_SAMPLES = 3
_PRINTED_COLUMNS = 10
_MOST_RESPONSES = 1000


@dataclass(frozen=True, eq=False)
class Explanation:
    """What `explain` returns. The tail is the worst `target` of probability on the constraint's samples.

    Attributes:
        evaluation: The result of `constraint.evaluate()`.
        limit_states: Each limit state's `share` of the tail, and how many `samples` it is critical in.
        cut_sets: The same for each minimal cut-set that decides a sample of the tail.
        gradient: For each variable and mutable Param in the limit states, its `kind` and `value`, the
            `derivative` of the probability that the target bounds, and the `elasticity`: percent per percent.
        samples: The tail by sample number, worst first: the system's limit state (`value`), the
            `share`, the critical `limit_state`, the `cut_set`, and the random entries in use. A
            conventional constraint with several limit states has them in like units.
        marginal_cost: The derivative of the optimal objective in the target, if the results give one.
        failure_point: The most likely failure point. For each random entry in use, its `value` there, the
            normal `score` of that value, its sensitivity factor `alpha`, and its `importance`, alpha^2.
        failure_distance: That point's distance from the medians in standard normal space, if one was found.
        failure_cut_set: The limit states that fail there.
        failure_note: Why no point was found, or that it rests on a fitted distribution. Otherwise empty.
        responses: By the name of each `Recourse` in use, its optimum and variables on the tail's worst
            samples, up to 1,000.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> why = sborm.explain(m.safe)
        >>> len(why.samples), float(why.samples["value"].iloc[0])
        (200, 49.0)
    """

    evaluation: Evaluation
    limit_states: pd.DataFrame
    cut_sets: pd.DataFrame
    gradient: pd.DataFrame
    samples: pd.DataFrame
    marginal_cost: float | None
    failure_point: pd.DataFrame
    failure_distance: float | None
    failure_cut_set: tuple[Hashable, ...] | None
    failure_note: str
    responses: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __repr__(self) -> str:
        evaluation = self.evaluation
        kind = "buffered" if evaluation.is_buffered else "failure"
        lines = [
            f"{evaluation.name}: {kind} probability {evaluation.probability:.3e}, target "
            f"{evaluation.target:.3e} ({'met' if evaluation.meets_target else 'NOT met'})",
            f"  the tail holds {len(self.samples):,} of {evaluation.size:,} samples",
        ]
        if evaluation.surrogate_interval is not None:
            lowest, highest = evaluation.surrogate_interval
            lines.append(f"  from {evaluation.surrogate}, whose error allows {lowest:.3e} to {highest:.3e}")
        if self.marginal_cost == 0:
            lines.append("  marginal cost 0: a small change of the target leaves the objective as it is")
        elif self.marginal_cost is not None:
            change = -0.01 * evaluation.target * self.marginal_cost
            lines.append(
                f"  marginal cost {self.marginal_cost:.4g}: a target 1% lower changes the objective "
                f"by {change:+.3g}"
            )
        point = "Most likely failure point"
        if self.failure_distance is None:
            lines.append(f"  no most likely failure point: {self.failure_note}")
        else:
            point += f": {self.failure_cut_set} at distance {self.failure_distance:.3g} {self.failure_note}"
        strongest = np.argsort(-self.gradient["elasticity"].abs().to_numpy(), kind="stable")
        sections = [
            ("Limit states", self.limit_states[self.limit_states["share"] > 0], _PRINTED_ROWS),
            ("Cut-sets", self.cut_sets, _PRINTED_ROWS),
            (point.rstrip(), self.failure_point, _PRINTED_ROWS),
            (f"Gradient of the {kind} probability", self.gradient.iloc[strongest], _PRINTED_ROWS),
            ("Worst samples", self.samples, _PRINTED_SAMPLES),
            *((f"Responses of {name}", table, _PRINTED_SAMPLES) for name, table in self.responses.items()),
        ]
        return "\n\n".join(["\n".join(lines), *(_printed(*part) for part in sections if len(part[1]))])


def _printed(title: str, table: pd.DataFrame, rows: int) -> str:
    text = (
        table.head(rows)
        .rename_axis(None)
        .to_string(
            float_format="{:.4g}".format,
            formatters=dict.fromkeys(["share", "importance"], "{:.2%}".format),
            max_cols=_PRINTED_COLUMNS,
        )
    )
    more = [f"... and {len(table) - rows:,} more"] if len(table) > rows else []
    return "\n  ".join([title, *text.splitlines(), *more])


def explain(constraint: ReliabilityData, results: Any = None) -> Explanation:
    """What decides a reliability constraint at the variables' current values.

    Args:
        constraint: One reliability constraint, solved or not.
        results: Those of the solve that gave the values. They add the marginal cost of the target.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> results = pyo.SolverFactory("sborm").solve(m)
        >>> why = sborm.explain(m.safe, results)
        >>> why.limit_states["share"].round(3).to_dict()
        {'g': 1.0}
        >>> why.marginal_cost < 0  # a looser target is cheaper
        True
    """
    subject = subject_of(constraint, "explain", differentiable=True)
    marginal_cost = None if results is None else _marginal_cost(constraint, results)
    evaluation = constraint.evaluate()
    probability, target = evaluation.probability, evaluation.target
    gradient, reach = (buffered_gradient, 0) if constraint.is_buffered else (failure_gradient, WIDEST_REACH)
    mass = min(1.0, (1 + reach) * probability) if probability < 1 else 0
    worst = worst_with_ties(subject.system, subject.x, max(target, mass))
    samples = _sample_table(subject, tail_samples(worst, target))
    derivatives = gradient(subject.system, subject.x, probability, worst)
    responders = (
        responders_in(constraint.limit_states.values()) if subject.system.function.program.source else []
    )
    derivatives[[any(r.builds_in(unknown) for r in responders) for unknown in subject.unknowns]] = np.nan
    return Explanation(
        evaluation,
        _share_table(samples, "limit_state", list(constraint.limit_states)),
        _share_table(samples, "cut_set", []),
        _gradient_table(subject, derivatives, probability),
        samples,
        marginal_cost,
        *most_likely_failure(subject, samples),
        {
            each.name: each.on_rows(samples.head(_MOST_RESPONSES))
            for each in responders
            if each.is_in(samples)
        },
    )


def _marginal_cost(constraint: ReliabilityData, results: Any) -> float | None:
    costs = extra_info_of(results, "explain").marginal_costs
    if costs is None:
        return None
    if constraint.name not in costs.index:
        raise ModelingError(
            f"explain: '{constraint.name}' was not in the solve that gave these results. Activate it and "
            "solve again, or leave results out."
        )
    if constraint._optimized_at and not constraint._holds_optimized_design():
        raise ModelingError(
            f"explain: the variables of '{constraint.name}' do not hold the design of the last solve, so its "
            "marginal cost does not apply. Load that design, solve again, or leave results out."
        )
    return float(costs[constraint.name]) + 0.0


def _sample_table(subject: Subject, tail: TailSamples) -> pd.DataFrame:
    function, tolerance = subject.system.function, tail.tie_tolerance
    names = function.limit_states
    entries = np.empty((len(subject.entries), len(tail.numbers)))
    critical: list[Hashable] = []
    cut_sets: list[tuple[Hashable, ...]] = []
    for batch, columns in entries_of(subject.system, tail.numbers):
        entries[:, batch] = columns
        leaves = function.program.values(subject.x, function.program.features(columns))
        deciding = causes(function.circuit, leaves, tolerance, np.arange(batch.start, batch.stop))
        critical += [names[leaf] for leaf in deciding.critical]
        cut_sets += [tuple(names[leaf] for leaf in np.flatnonzero(members)) for members in deciding.members.T]
    table = pd.DataFrame(
        {
            "value": tail.values,
            "share": tail.shares,
            "limit_state": pd.Series(critical, dtype=object),
            "cut_set": pd.Series(cut_sets, dtype=object),
            **{entry.name: row for entry, row in zip(subject.entries, entries)},
        }
    )
    table.index = pd.Index(tail.numbers, name="sample")
    return table.sort_values("value", ascending=False, kind="stable")


def _share_table(samples: pd.DataFrame, column: str, listed: Sequence[Hashable]) -> pd.DataFrame:
    """The `listed` names have rows even if they decide nothing."""
    position = {name: place for place, name in enumerate(dict.fromkeys([*listed, *samples[column]]))}
    places = [position[name] for name in samples[column]]
    table = pd.DataFrame(
        {
            "share": np.bincount(places, samples["share"], len(position)),
            "samples": np.bincount(places, minlength=len(position)),
        },
        pd.Index(list(position), dtype=object, name=column, tupleize_cols=False),
    )
    return table.sort_values("share", ascending=False, kind="stable")


def _gradient_table(subject: Subject, derivatives: Floats, probability: float) -> pd.DataFrame:
    kinds = [
        "parameter" if not unknown.is_variable_type() else "fixed variable" if unknown.fixed else "variable"
        for unknown in subject.unknowns
    ]
    with np.errstate(invalid="ignore"):
        elasticities = derivatives * subject.x / probability + 0.0
    return pd.DataFrame(
        {"kind": kinds, "value": subject.x, "derivative": derivatives + 0.0, "elasticity": elasticities},
        pd.Index([unknown.name for unknown in subject.unknowns], name="name"),
    )
