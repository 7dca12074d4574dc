"""Times sborm and its rivals on the same samples, each in a process of its own, and prints a table."""

import argparse
from pathlib import Path

from case_studies.benchmark.cases import CASES
from case_studies.benchmark.measure import Measurement, measured
from case_studies.paper.markdown import seconds, table, with_region

HEADER = [
    "Case",
    "Solver",
    "Cost",
    "Superquantile",
    "Out of bounds",
    "Seconds",
    "First run",
    "Against sborm",
    "Peak MiB",
    "Reads",
]


def row(name: str, contender: str, found: Measurement | str, ours: Measurement | str) -> list[str]:
    if isinstance(found, str):
        return [name if contender == "sborm" else "", contender, found, *[""] * (len(HEADER) - 3)]
    is_ours = contender == "sborm"
    return [
        name if is_ours else "",
        contender,
        f"{found.cost:.7g}",
        f"{found.superquantile:.1e}",
        f"{found.out_of_bounds:.2g}",
        seconds(found.seconds),
        seconds(found.first_seconds),
        "" if is_ours or isinstance(ours, str) else f"{found.seconds / ours.seconds:.3g}x",
        f"{found.peak_bytes / 2**20:,.0f}",
        f"{found.seconds / found.read_seconds:,.0f}" if is_ours and found.read_seconds else "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m case_studies.benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each solver on each case")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="put the table into this Markdown page")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")

    rows = []
    print(table(HEADER, []))
    for name in arguments.cases or CASES:
        ours = measured(name, "sborm", arguments.limit)
        for contender in ["sborm", *CASES[name][1]]:
            found = ours if contender == "sborm" else measured(name, contender, arguments.limit)
            rows.append(row(name, contender, found, ours))
            print(table(HEADER, rows[-1:]).splitlines()[-1], flush=True)
    if arguments.write:
        page = arguments.write.read_text(encoding="utf-8")
        arguments.write.write_text(with_region(page, "benchmark", table(HEADER, rows)), encoding="utf-8")


if __name__ == "__main__":
    main()
