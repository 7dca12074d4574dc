"""Writes a problem as a Pyomo model, in its disguise."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from case_studies.verdicts.generator import Case
from case_studies.verdicts.problem import Kink, System
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, all_of, at_least


def build(case: Case) -> pyo.ConcreteModel:
    p, disguise, m = case.problem, case.disguise, pyo.ConcreteModel()
    m.x = pyo.Var(range(p.size))
    for i, unit in enumerate(disguise.variables.tolist()):
        if p.integer[i]:
            m.x[i].domain = pyo.Binary if (p.lower[i], p.upper[i]) == (0, 1) else pyo.Integers
        m.x[i].bounds = [float(b * unit) if np.isfinite(b) else None for b in (p.lower[i], p.upper[i])]
        if not np.isnan(disguise.start[i]):
            m.x[i].set_value(float(disguise.start[i] * unit), skip_validation=True)
    x = [m.x[i] / unit for i, unit in enumerate(disguise.variables.tolist())]
    terms = [1, *x, *(_kink(kink, x) for kink in p.kinks), *(curve.value(x, pyo.exp) for curve in p.curves)]

    sense = pyo.minimize if disguise.cost > 0 else pyo.maximize
    m.cost = pyo.Objective(expr=_combined(disguise.cost * p.cost, terms), sense=sense)
    m.rows, m.equations = pyo.ConstraintList(), pyo.ConstraintList()
    absent = disguise.absent_bound and float(disguise.absent_bound)
    for number, (row, unit) in enumerate(zip(p.rows, disguise.rows)):
        body, bound = _combined(unit * row[1:], terms[1:]), float(-unit * row[0])
        m.rows.add((-bound, -body, absent) if number % 2 else (absent and -absent, body, bound))
    for row, unit in zip(p.equations, disguise.equations):
        m.equations.add(_combined(unit * row[1:], terms[1:]) == float(-unit * row[0]))

    columns = {f"u{k}": p.samples[:, k] for k in range(1, p.samples.shape[1])}
    m.v = RandomVector(columns, **({"weights": p.weights} if np.ptp(p.weights) else {}))
    features = [1, *(m.v[name] for name in columns)]
    m.g = pyo.Expression(pyo.Any)
    for number, (system, unit) in enumerate(zip(p.systems, disguise.systems)):
        for member, state in enumerate(system.coefficients):
            scaled = unit * system.factors[member] * state
            m.g[number, member] = sum(
                _combined(column, features) * term for column, term in zip(scaled.T, terms) if column.any()
            )
        states = [m.g[number, member] for member in range(len(system.factors))]
        safe = BufferedReliabilityConstraint(limit_states=states, target=system.target, **_failure(system))
        m.add_component(f"safe{number}", safe)
    return m


def written_design(m: pyo.ConcreteModel) -> np.ndarray:
    return np.array([variable.value for variable in m.x.values()], dtype=float)


def _combined(coefficients: np.ndarray, terms: list[Any]) -> Any:
    return sum(coefficient * term for coefficient, term in zip(coefficients.tolist(), terms) if coefficient)


def _kink(kink: Kink, x: list[Any]) -> Any:
    first, second = (_combined(piece, [1, *x]) for piece in kink.pieces)
    if kink.spelling == "abs":
        return abs(first)
    return MaxExpression((first, second)) if kink.spelling == "max" else -MinExpression((-first, -second))


def _failure(system: System) -> dict[str, Any]:
    members = range(len(system.factors))
    if system.cut_sets:
        return {"cut_sets": system.cut_sets}
    if system.least == 1:
        return {}
    return {"failure": all_of(members) if system.least == len(members) else at_least(system.least, members)}
