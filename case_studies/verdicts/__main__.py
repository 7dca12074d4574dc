"""Solves seeded random models, and counts the verdicts that an independent judge refutes."""

import argparse
import ast
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from case_studies.paper import markdown
from case_studies.verdicts.judge import CRASH, LOCAL_INFEASIBLE, NO_VERDICT, RIGHT, SKIPPED
from case_studies.verdicts.runs import TIME_LIMIT, Judgement, run

_COLUMNS = {
    RIGHT: "Right",
    "false": "False",
    CRASH: "Crashes",
    NO_VERDICT: "No verdict",
    LOCAL_INFEASIBLE: "Local `infeasible`",
}


def table(judgements: list[Judgement]) -> str:
    def row(name: str, members: list[Judgement]) -> list[str]:
        counts = Counter("false" if member.is_false else member.kind for member in members)
        return [name, f"{len(members):,}", *(f"{counts[kind]:,}" for kind in _COLUMNS)]

    families = sorted({judgement.family for judgement in judgements})
    rows = [row(family, [j for j in judgements if j.family == family]) for family in families]
    return markdown.table(["Family", "Models", *_COLUMNS.values()], [*rows, row("All", judgements)])


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form name=value")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m case_studies.verdicts", description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds, in place of a range")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--verbose", action="store_true", help="print each model, log and witness")
    parser.add_argument("--option", type=_option, action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="seconds for each solve")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="fill the page's region <!-- verdicts -->")
    args = parser.parse_args(arguments)
    if args.write:
        try:
            markdown.with_region(args.write.read_text(), "verdicts", "")
        except (OSError, ValueError) as error:
            parser.error(f"--write {args.write}: {error}")

    seeds = args.seeds or range(args.first_seed, args.first_seed + args.count)
    one = partial(run, verbose=args.verbose, **{"time_limit": args.time_limit} | dict(args.option))
    if args.jobs > 1:
        with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
            runs = list(pool.map(one, seeds, chunksize=5))
    else:
        runs = [one(seed) for seed in seeds]

    judged = [judgement for judgement in runs if judgement.kind != SKIPPED]
    for judgement in judged:
        if judgement.kind != RIGHT:
            print(judgement)
    print(f"\n{table(judged)}\n")
    print(", ".join(f"{kind}: {count:,}" for kind, count in Counter(j.kind for j in runs).most_common()))
    print(
        f"Solver: {sum(j.solver_seconds for j in judged):,.1f} CPU seconds, without subprocesses, and "
        f"{sum(j.outer_loops for j in judged):,} outer iterations. "
        f"Judge: {sum(j.judge_seconds for j in judged):,.1f} CPU seconds."
    )
    if args.write:
        args.write.write_text(markdown.with_region(args.write.read_text(), "verdicts", table(judged)))
    return int(any(judgement.is_false or judgement.kind == CRASH for judgement in judged))


if __name__ == "__main__":
    sys.exit(main())
