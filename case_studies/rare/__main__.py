"""Prints the tables of docs/rare.md."""

import argparse

from case_studies.rare import rival, studies
from case_studies.rare.cases import CASES, MAIN, OTHERS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=["accuracy", "confidence", "time", "rival"])
parser.add_argument("cases", nargs="*", help=f"'others', or some of {list(CASES)}. By default {list(MAIN)}.")
parser.add_argument("--seeds", type=int, default=50)
parser.add_argument("--first-seed", type=int, default=100)
parser.add_argument("--conventional", action="store_true")
parser.add_argument("--per-level", type=int, default=rival.PER_LEVEL, help="the rival's samples")
given = parser.parse_args()
names = list(OTHERS) if given.cases == ["others"] else given.cases or list(MAIN)
seeds = range(given.first_seed, given.first_seed + given.seeds)

if given.study == "time":
    rows = studies.times(seeds)
elif given.study == "rival":
    rows = (rival.compare(name, given.per_level) for name in given.cases or rival.FORMS)
else:
    rows = (getattr(studies, given.study)(name, seeds, not given.conventional) for name in names)
for number, row in enumerate(rows):
    if number == 0:
        print("| " + " | ".join(row) + " |\n" + "| --- " * len(row) + "|")
    print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
