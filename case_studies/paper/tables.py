"""The paper's tables, with its figures beside ours."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from case_studies.paper import markdown as md
from case_studies.paper import published
from case_studies.paper.grid import grid_search
from case_studies.paper.problems import BEST_KNOWN, model
from case_studies.paper.runs import Run, best_run, run, run_from_starts

METHODS = ("proximal_bundle", "trust_region")
EXAMPLES = ("cantilever", "truss", "substation")
SWEPT_VALUES = {
    "proximal_weight": (0.005, 0.01, 0.02, 0.04, 0.08, 1),
    "initial_penalty": (0.25, 0.5, 1, 2, 4, 8),
    "active_ratio": (1.2, 1.5, 2, 3, 5),
}
RUN_HEADER = [
    "Problem", "Source", "Seconds", "Outer loops", "Serious steps", "Limit-state evaluations",
    "Gradient evaluations", "Design", "Cost", "Above best known", "Buffered", "Conventional",
]  # fmt: skip


@dataclass(frozen=True)
class Plan:
    """`starts` replaces every number of starts."""

    methods: tuple[str, ...] = METHODS
    quick: bool = False
    starts: int | None = None

    @property
    def studied(self) -> tuple[str, ...]:
        """The problems of the sweeps and of the study of starts."""
        return EXAMPLES[:1] if self.quick else EXAMPLES

    def start_count(self, full: int, quick: int) -> int:
        return self.starts or (quick if self.quick else full)


def examples(plan: Plan) -> str:
    return md.table(RUN_HEADER, _from_midpoint(plan, 1e-3))


def sweep(option: str, plan: Plan) -> str:
    values = SWEPT_VALUES[option]
    values = (values[0], values[-1]) if plan.quick else values
    methods = [method for method in plan.methods if method == "proximal_bundle" or option == "active_ratio"]
    fields = [
        "seconds",
        "outer_loops",
        "serious_steps",
        "cost",
        "buffered_probability",
        "failure_probability",
    ]
    styles = [md.seconds, md.whole, md.whole, md.cost, md.probability, md.probability]

    def spans(columns) -> list[str]:
        ends = ([style(min(column)), style(max(column))] for style, column in zip(styles, columns))
        return [" to ".join(dict.fromkeys(pair)) for pair in ends]

    rows = []
    for name in plan.studied:
        rows.append([name, "paper", *spans(published.SWEEPS[option][name]), "-"])
        for method in methods:
            runs = [run(name, method, **{option: value}) for value in values]
            columns = [[getattr(found, field) for found in runs] for field in fields]
            rows.append(["", method, *spans(columns), _gap(name, 1e-3, max(found.cost for found in runs))])
    header = [*RUN_HEADER[:5], "Cost", "Buffered", "Conventional", "Worst above best known"]
    return f"`{option}` = {', '.join(map(str, values))}:\n\n{md.table(header, rows)}"


def targets(plan: Plan) -> str:
    return "\n\n".join(
        f"Target {target:g}:\n\n{md.table(RUN_HEADER, _from_midpoint(plan, target))}"
        for target in ([1e-2] if plan.quick else [1e-2, 1e-4])
    )


def starts(plan: Plan) -> str:
    rows, count = [], plan.start_count(100, 4)
    for name in plan.studied:
        *best, share = published.STARTS[name]
        rows.append([name, "paper", "100", "-", *_design_cells(*best), "-", "-", f"{share:.0%}"])
        for method in plan.methods:
            found, table = run_from_starts(name, method, count)
            near = table.feasible & (table.cost < 1.03 * found.cost)
            shares = [f"{table.feasible.mean():.0%}", f"{near.mean():.0%}"]
            cells = [*_design_cells(*found[5:]), _gap(name, 1e-3, found.cost), *shares]
            rows.append(["", method, str(count), md.seconds(found.seconds), *cells])
    header = [
        "Problem",
        "Source",
        "Starts",
        "Seconds in all",
        "Best design",
        "Cost",
        "Buffered",
        "Conventional",
    ]
    return md.table([*header, "Above best known", "Feasible", "Within 3% of the best"], rows)


def extensions(plan: Plan) -> str:
    rows = []
    for name, paper_count in (("cantilever_truncated", 1), ("truss_non_normal", 30), ("network", 30)):
        rows.append([name, _source("paper", paper_count), *_run_cells(published.RUNS[name, 1e-3], "-")])
        for method in plan.methods:
            # Thirty starts of the bundle method on the network would outlast all other tables together.
            is_slow = (name, method) == ("network", "proximal_bundle")
            if is_slow and plan.quick:
                continue
            count = 1 if paper_count == 1 else plan.start_count(1 if is_slow else paper_count, 1)
            found = best_run(name, method, count)
            rows.append(["", _source(method, count), *_run_cells(found, _gap(name, 1e-3, found.cost))])
    return md.table(RUN_HEADER, rows)


def grid(plan: Plan) -> str:
    rows, points = [], 12 if plan.quick else 100
    for name, paper in published.GRIDS.items():
        for constraint, point in grid_search(model(name), 1e-3, points).items():
            rows.append([name, constraint, "paper", *_design_cells(*paper[constraint])])
            rows.append(["", "", f"{points} by {points} grid", *_design_cells(*point)])
    return md.table(["Problem", "Constraint", "Source", "Design", "Cost", "Buffered", "Conventional"], rows)


TABLES = {
    "1": examples,
    "2": partial(sweep, "proximal_weight"),
    "3": partial(sweep, "initial_penalty"),
    "4": partial(sweep, "active_ratio"),
    "5": targets,
    "6": starts,
    "7": extensions,
    "grid": grid,
}


def _from_midpoint(plan: Plan, target: float) -> Iterator[list[str]]:
    for name in EXAMPLES:
        yield [name, "paper", *_run_cells(published.RUNS[name, target], "-")]
        for method in plan.methods:
            found = run(name, method, target)
            yield ["", method, *_run_cells(found, _gap(name, target, found.cost))]


def _run_cells(found: Run, gap: str) -> list[str]:
    design, cost, *probabilities = _design_cells(*found[5:])
    return [md.seconds(found.seconds), *map(md.whole, found[1:5]), design, cost, gap, *probabilities]


def _design_cells(design, cost: float, buffered: float, conventional: float | None) -> list[str]:
    return [md.design(design), md.cost(cost), md.probability(buffered), md.probability(conventional)]


def _gap(name: str, target: float, cost: float) -> str:
    return f"{round(cost / BEST_KNOWN[name][target] - 1, 4) + 0.0:.2%}"


def _source(label: str, count: int) -> str:
    return label if count == 1 else f"{label}, best of {count}"
