"""Testing time for a 70-component power network, after Byun, de Oliveira and Royset 2023, section 6.3.

This is a stand-in: it has the paper's 36 cut-sets over 16 chains of components and its number of
components, but the types in each chain are our own. Run it with `python -m case_studies.network`.
"""

from itertools import count, product

import pyomo.environ as pyo

from case_studies import substation
from pyomo_sborm import all_of, any_of

CHAIN_TYPES = {
    1: "DS CB", 2: "DS CB DS PT DB FB", 3: "DS CB DS CB PT DB DS FB", 4: "DS CB DS PT DB FB",
    5: "DS CB DB FB", 6: "DS CB DS PT DB FB", 7: "DS CB PT DB FB", 8: "DS CB DB FB",
    9: "DS CB", 10: "DS CB PT DB", 11: "DS CB DS CB TB DB DS FB", 12: "DS CB DB FB",
    13: "TB", 14: "DS TB DS", 15: "DB FB", 16: "DS CB DS DB FB",
}  # fmt: skip
CHAIN_CUT_SETS = [
    (10, 12), (15, 16), (5, 6, 16), (8, 9, 15), (10, 11, 15), (11, 12, 16),
    (4, 6, 13, 16), (5, 6, 8, 9), (5, 6, 10, 11), (7, 8, 14, 15), (8, 9, 11, 12),
    (1, 2, 7, 8, 15), (1, 3, 4, 6, 16), (4, 6, 8, 9, 13), (4, 6, 10, 11, 13), (5, 6, 7, 8, 14),
    (7, 8, 11, 12, 14),
    (1, 2, 5, 6, 7, 8), (1, 2, 7, 8, 11, 12), (1, 3, 4, 6, 8, 9), (1, 3, 4, 6, 10, 11), (2, 3, 4, 6, 7, 8),
    (2, 3, 4, 6, 14, 16), (2, 3, 7, 8, 13, 15), (4, 6, 7, 8, 13, 14),
    (1, 2, 4, 6, 7, 8, 13), (1, 3, 4, 6, 7, 8, 14), (2, 3, 4, 5, 7, 8, 15), (2, 3, 4, 6, 7, 8, 9),
    (2, 3, 4, 6, 7, 9, 16), (2, 3, 4, 6, 8, 9, 14), (2, 3, 4, 6, 10, 11, 14), (2, 3, 5, 6, 7, 8, 13),
    (2, 3, 7, 8, 11, 12, 13),
    (2, 3, 4, 5, 7, 8, 11, 12), (2, 3, 4, 6, 7, 9, 10, 11),
]  # fmt: skip
PAPER_ORDER = 5  # the paper had to drop the cut-sets with more members

_numbers = count(1)
CHAINS = {chain: {next(_numbers): kind for kind in kinds.split()} for chain, kinds in CHAIN_TYPES.items()}
TYPE_OF = {q: kind for members in CHAINS.values() for q, kind in members.items()}


def inputs() -> dict:
    return substation.inputs(TYPE_OF)


def build(source, target: float = 1e-3, complete: bool = False, flat: bool = False) -> pyo.ConcreteModel:
    """`complete` keeps all 1.9 million cut-sets. `flat` lists them one by one, in place of gates."""
    cuts = [cut for cut in CHAIN_CUT_SETS if complete or len(cut) <= PAPER_ORDER]
    if flat:
        cut_sets = [members for cut in cuts for members in product(*(CHAINS[chain] for chain in cut))]
        return substation.build(source, target, TYPE_OF, cut_sets=cut_sets)
    chain_fails = {chain: any_of(*members) for chain, members in CHAINS.items()}
    failure = any_of(all_of(chain_fails[chain] for chain in cut) for cut in cuts)
    return substation.build(source, target, TYPE_OF, failure=failure)


if __name__ == "__main__":
    for title, form in (
        ("10,062 listed cut-sets", {"flat": True}),
        ("All cut-sets, as gates", {"complete": True}),
    ):
        m = build(inputs(), **form)
        pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m))
        print(f"\n{title}")
        substation.report(m)
