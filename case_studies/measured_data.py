"""Size a sea wall and its pumps from a file of records, as a spreadsheet saves it.

The records are synthetic: this script writes the file that stands in for your measurements.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, read_samples


def write_records(path: Path, days: int = 14_610) -> None:
    rng = np.random.default_rng(1)
    storm = rng.exponential(1, days)
    records = pd.DataFrame(
        {
            "water level": rng.normal(1.2, 0.3, days) + 0.25 * storm,
            "wave height": 0.4 * storm * rng.lognormal(0, 0.3, days),
            "rain": rng.gamma(0.5, 4 + 4 * storm),
        },
        index=pd.date_range("1985-01-01", periods=days, name="day"),
    )
    table = records.round(2).to_csv(sep=";", decimal=",")
    path.write_text(f"Harbour gauge, daily maxima\n\n{table}", encoding="utf-8-sig")


def build(records: pd.DataFrame, target: float = 0.01) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("sea wall")
    m.crest = pyo.Var(bounds=(2, 8))  # m
    m.berm = pyo.Var(bounds=(0, 20))  # m wide; it damps the waves
    m.pumps = pyo.Var(bounds=(0, 200))  # mm of rain a day
    m.cost = pyo.Objective(expr=2 * m.crest**2 + 0.8 * m.berm + 0.1 * m.pumps)

    m.v = RandomVector(records)
    run_up = 1.5 * m.v["wave height"] / (1 + 0.15 * m.berm)
    m.dry = BufferedReliabilityConstraint(
        # Limit states of one system are compared with each other, so both are in metres of flooding.
        limit_states={
            "overtopped": m.v["water level"] + run_up - m.crest,
            "ponded": (m.v["rain"] - m.pumps) / 50,
        },
        target=target,
    )
    return m


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_records(path := Path(folder, "harbour.csv"))
        m = build(read_samples(path))
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
    print(
        f"crest {m.crest():.2f} m, berm {m.berm():.1f} m, pumps {m.pumps():.0f} mm a day, cost {m.cost():.1f}"
    )
    print(m.dry.evaluate())
