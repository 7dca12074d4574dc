"""Reproduces the tables of Byun, de Oliveira and Royset 2023 with both methods, as Markdown."""

import argparse
import time
from pathlib import Path

from case_studies.paper.markdown import with_region
from case_studies.paper.tables import METHODS, TABLES, Plan


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m case_studies.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer problems, values, starts and grid points")
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--starts", type=int, help="for every run that the paper made from several starts")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="replace the marked tables in this page")
    options = parser.parse_args(arguments)
    if options.starts is not None and options.starts < 2:
        parser.error("--starts must be 2 or more")
    if options.write:
        try:
            for name in options.tables:
                with_region(options.write.read_text("utf-8"), f"table {name}", "")
        except (OSError, ValueError) as error:
            parser.error(f"--write: {error}")

    plan, began = Plan(tuple(options.methods), options.quick, options.starts), time.perf_counter()
    for name in options.tables:
        text = TABLES[name](plan)
        print(f"## Table {name}\n\n{text}\n", flush=True)
        if options.write:
            page = with_region(options.write.read_text("utf-8"), f"table {name}", text)
            options.write.write_text(page, "utf-8")
    print(f"{time.perf_counter() - began:.0f} s in all.")


if __name__ == "__main__":
    main()
