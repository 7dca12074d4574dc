"""Which power plants to run in each hour of a day, with reserve for the error of the forecast. Invented data.

The reserve falls short when the net load exceeds its forecast by more. The target holds either for each hour
alone, or jointly: for a shortfall at any time of the day. The rows for minimum up and down times are those of
Rajan and Takriti (2005).
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector

TARGET = 0.05


def host(units: int = 50, hours: int = 24, seed: int = 0) -> pyo.ConcreteModel:
    """The commitment with no demand on its reserve."""
    rng = np.random.default_rng(seed)
    most = rng.uniform(50, 450, units).round()  # MW. Large plants are cheap to run and slow to change.
    least, ramp = (
        (most * rng.uniform(0.3, 0.5, units)).round(),
        (most * rng.uniform(0.25, 0.5, units)).round(),
    )
    fuel = (42 - 0.05 * most) * rng.uniform(0.85, 1.15, units)
    idling, starting = most * rng.uniform(3, 7, units), most * rng.uniform(20, 60, units)
    shortest = 1 + (most // 80).astype(int)  # hours, both up and down
    day = 2 * np.pi * np.arange(hours) / hours
    load = most.sum() * (0.58 - 0.17 * np.cos(day - 0.6) - 0.07 * np.cos(2 * day - 1.2))

    m = pyo.ConcreteModel("unit commitment")
    m.units, m.hours = pyo.RangeSet(0, units - 1), pyo.RangeSet(0, hours - 1)
    m.load_forecast = pyo.Param(m.hours, initialize=dict(enumerate(load.tolist())))
    m.on = pyo.Var(m.units, m.hours, domain=pyo.Binary)
    m.start, m.stop = pyo.Var(m.units, m.hours, bounds=(0, 1)), pyo.Var(m.units, m.hours, bounds=(0, 1))
    m.power = pyo.Var(m.units, m.hours, domain=pyo.NonNegativeReals)
    m.spare = pyo.Var(m.units, m.hours, domain=pyo.NonNegativeReals)
    m.reserve = pyo.Var(m.hours, domain=pyo.NonNegativeReals)

    m.balance = pyo.Constraint(m.hours, rule=lambda m, t: sum(m.power[:, t]) == m.load_forecast[t])
    m.pooled = pyo.Constraint(m.hours, rule=lambda m, t: sum(m.spare[:, t]) == m.reserve[t])
    m.plant = pyo.ConstraintList()
    for g, t in m.on:
        before = (t - 1) % hours  # the day repeats
        recent = [(t - k) % hours for k in range(min(shortest[g], hours))]
        on, power, change = m.on[g, t], m.power[g, t], m.power[g, t] - m.power[g, before]
        for row in (
            on - m.on[g, before] == m.start[g, t] - m.stop[g, t],
            sum(m.start[g, s] for s in recent) <= on,
            sum(m.stop[g, s] for s in recent) <= 1 - on,
            power >= least[g] * on,
            power + m.spare[g, t] <= most[g] * on,
            m.spare[g, t] <= 0.5 * ramp[g] * on,
            change <= ramp[g] * on + least[g] * m.start[g, t],
            -change <= ramp[g] * m.on[g, before] + least[g] * m.stop[g, t],
        ):
            m.plant.add(row)
    m.cost = pyo.Objective(
        expr=sum(
            fuel[g] * m.power[g, t] + idling[g] * m.on[g, t] + starting[g] * m.start[g, t] for g, t in m.on
        )
    )
    return m


def forecast_errors(m: pyo.ConcreteModel, size: int = 2000, seed: int = 0) -> np.ndarray:
    """In MW, with a column for each hour. They have heavy tails, and persist from hour to hour."""
    errors = np.random.default_rng(seed).standard_t(6, (size, len(m.hours)))
    for t in range(1, len(m.hours)):
        errors[:, t] = 0.8 * errors[:, t - 1] + 0.6 * errors[:, t]
    return 0.035 * errors * [m.load_forecast[t] for t in m.hours]


def with_reserve(m: pyo.ConcreteModel, errors: np.ndarray, is_joint: bool) -> pyo.ConcreteModel:
    m.error = RandomVector(errors)
    shortfalls = {t: m.error[t] - m.reserve[t] for t in m.hours}
    if is_joint:
        m.secure = BufferedReliabilityConstraint(limit_states=shortfalls, target=TARGET)
    else:
        m.secure = BufferedReliabilityConstraint(
            m.hours, limit_states=lambda m, t: shortfalls[t], target=TARGET
        )
    return m


if __name__ == "__main__":
    for kind in ("hourly", "joint"):
        m = host(units=20)
        with_reserve(m, forecast_errors(m), is_joint=kind == "joint")
        results = pyo.SolverFactory("sborm").solve(m, rel_gap=0.01, time_limit=120)
        pyo.assert_optimal_termination(results)
        print(
            f"{kind}: cost {m.cost():,.0f}, and no schedule costs less than "
            f"{results.problem.lower_bound:,.0f}; mean reserve {np.mean(m.reserve[:]()):.0f} MW"
        )
