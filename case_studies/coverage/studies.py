"""How often do the intervals cover the truth, and how often does `confidence=0.95` hold the true target?

Each seed draws new samples with 400 in the tail. The truth is a closed form, or for the substation a
far larger sample. Run `python -m case_studies.coverage --help` for the options.
"""

import argparse
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

from case_studies import substation
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector

TARGET, SIZE = 1e-2, 40_000
PAGE = Path(__file__).parents[2] / "docs" / "validation.md"

# Each load, and its mean over the worst p of probability.
LOADS = {
    "exponential": (stats.expon(), lambda p: 1 - np.log(p)),
    "normal": (stats.norm(), lambda p: stats.norm.pdf(stats.norm.isf(p)) / p),
    "lognormal": (stats.lognorm(1), lambda p: np.exp(0.5) * stats.norm.sf(stats.norm.isf(p) - 1) / p),
}
ASSETS = 50
RETURNS, VOLATILITIES = np.linspace(0.03, 0.08, ASSETS), np.linspace(0.1, 0.3, ASSETS)


class Study(NamedTuple):
    #: The model for a seed. Its constraint is `safe`.
    build: Callable[[int], pyo.ConcreteModel]
    #: The true buffered and conventional failure probabilities of the model's design.
    truth: Callable[[pyo.ConcreteModel], tuple[float, float]]


def exceedance(kind: str, level: float) -> tuple[float, float]:
    load, superquantile = LOADS[kind]
    return optimize.brentq(lambda p: superquantile(p) - level, 1e-12, 1 - 1e-9, xtol=1e-15), load.sf(level)


def loads(kind: str, form: str, seed: int) -> RandomVector:
    load, generator = LOADS[kind][0], np.random.default_rng(seed)
    if form == "drawn":
        return RandomVector({"load": load}, size=SIZE, seed=seed)
    if form == "data":
        return RandomVector({"load": load.rvs(SIZE, generator)})
    # The chance of a larger load is drawn as u^3, so large loads are frequent and weigh little.
    u = generator.uniform(size=SIZE // 12)
    return RandomVector({"load": load.isf(u**3)}, **{form: 3 * u**2})


def capacity(kind: str, form: str, seed: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.capacity = pyo.Var(bounds=(0, 100))
    m.cost = pyo.Objective(expr=m.capacity)
    m.v = loads(kind, form, seed)
    m.safe = BufferedReliabilityConstraint(limit_states={"overload": m.v["load"] - m.capacity}, target=TARGET)
    return m


def capacity_truth(kind: str, m: pyo.ConcreteModel) -> tuple[float, float]:
    return exceedance(kind, m.capacity.value)


def portfolio(form: str, seed: int) -> pyo.ConcreteModel:
    """The most return from independent normal assets, where losing over 0.1 is failure."""
    m = pyo.ConcreteModel()
    m.holding = pyo.Var(range(ASSETS), bounds=(0, 1))
    m.gain = pyo.Objective(expr=sum(RETURNS[i] * m.holding[i] for i in m.holding), sense=pyo.maximize)
    if form == "drawn":
        m.v = RandomVector(dict(enumerate(map(stats.norm, RETURNS, VOLATILITIES))), size=SIZE, seed=seed)
    else:
        m.v = RandomVector(np.random.default_rng(seed).normal(RETURNS, VOLATILITIES, (SIZE, ASSETS)))
    loss = -sum(m.v[i] * m.holding[i] for i in m.holding)
    m.safe = BufferedReliabilityConstraint(limit_states={"loss": loss - 0.1}, target=TARGET)
    return m


def portfolio_truth(m: pyo.ConcreteModel) -> tuple[float, float]:
    holdings = np.array([holding.value for holding in m.holding.values()])
    return exceedance("normal", (0.1 + RETURNS @ holdings) / np.linalg.norm(VOLATILITIES * holdings))


def substation_model(seed: int) -> pyo.ConcreteModel:
    generator = np.random.default_rng(seed)
    data = {name: law.rvs(SIZE, generator) for name, law in substation.inputs().items()}
    return substation.build(data, TARGET)


def substation_truth(m: pyo.ConcreteModel) -> tuple[float, float]:
    drawn = with_design_of(m, substation.build(substation.inputs(), TARGET))
    found = drawn.safe.evaluate(size=100 * SIZE)
    return found.buffered_probability, found.failure_probability


def with_design_of(source: pyo.ConcreteModel, m: pyo.ConcreteModel) -> pyo.ConcreteModel:
    for variable in source.component_data_objects(pyo.Var):
        m.find_component(variable).set_value(variable.value, skip_validation=True)
    return m


STUDIES = {
    **{
        f"{kind}-{form}": Study(partial(capacity, kind, form), partial(capacity_truth, kind))
        for kind in LOADS
        for form in ("drawn", "data", "weights", "likelihood_ratios")
    },
    **{f"portfolio-{form}": Study(partial(portfolio, form), portfolio_truth) for form in ("drawn", "data")},
    "substation-data": Study(substation_model, substation_truth),
}


def solved(m: pyo.ConcreteModel, **options) -> pyo.ConcreteModel:
    pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m, **options))
    return m


def trial(study: Study, seed: int) -> tuple[bool, bool, float, float]:
    """Whether each interval covers, and the true probability without and with `confidence`."""
    plain = solved(study.build(2 * seed))
    buffered, failure = study.truth(plain)
    independent = with_design_of(plain, study.build(2 * seed + 1))
    found = independent.safe.evaluate()
    (low, high), (least, most) = found.buffered_probability_interval, found.failure_probability_interval

    careful = solved(study.build(2 * seed), confidence=0.95)
    return low <= buffered <= high, least <= failure <= most, buffered, study.truth(careful)[0]


def row(name: str, seeds: int) -> str:
    buffered, failure, plain, careful = np.array([trial(STUDIES[name], seed) for seed in range(seeds)]).T
    shares = [buffered.mean(), failure.mean(), (plain <= TARGET).mean(), (careful <= TARGET).mean()]
    cells = [f"{share:.1%}" for share in [*shares, np.median(careful) / TARGET]]
    return f"| {name} | {seeds} | {' | '.join(cells)} |"


HEADER = (
    "| Study | Seeds | Buffered interval covers | Failure interval covers | Target holds, plain solve "
    "| Target holds, `confidence=0.95` | Its median true probability / target |\n"
    "| --- | ---: | ---: | ---: | ---: | ---: | ---: |"
)


def write(page: Path, name: str, new_row: str) -> None:
    """Put a study's row into the page's table, and keep the other rows."""
    before, table, after = re.split(r"(?<=<!-- coverage -->)|(?=<!-- /coverage -->)", page.read_text("utf-8"))
    rows = {line.split()[1]: line for line in table.splitlines() if line} | {name: new_row}
    lines = [HEADER, *(rows[study] for study in STUDIES if study in rows)]
    page.write_text(before + "\n\n" + "\n".join(lines) + "\n\n" + after, "utf-8")


def is_named(study: str, part: str) -> bool:
    return part in (study, *study.split("-"))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m case_studies.coverage", description=__doc__, epilog=f"Studies: {', '.join(STUDIES)}."
    )
    parser.add_argument("studies", nargs="*", help="names, or halves of names; all if none")
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--write", action="store_true", help="update their rows in docs/validation.md")
    options = parser.parse_args(arguments)
    if unknown := [part for part in options.studies if not any(is_named(name, part) for name in STUDIES)]:
        parser.error(f"no study is named {unknown[0]!r}")
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more")
    print(HEADER)
    for name in STUDIES:
        if not options.studies or any(is_named(name, part) for part in options.studies):
            print(result := row(name, options.seeds), flush=True)
            if options.write:
                write(PAGE, name, result)
