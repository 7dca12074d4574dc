"""The reader and the cut-set search together, against the fault tree analyser SCRAM."""

import os
import random
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from pyomo_sborm.io.open_psa.reader import read_open_psa
from tests.io.open_psa.text import basic_event, events, gate, save, tag, tree
from tests.system.random_gates import as_sets

pytestmark = pytest.mark.skipif(
    shutil.which("scram") is None and os.environ.get("CI") != "true", reason="scram is not installed"
)


def scram_cut_sets(path):
    command = ["scram", "--bdd", "--limit-order", "100", str(path)]
    report = ElementTree.fromstring(subprocess.run(command, capture_output=True, check=True).stdout)
    return as_sets([event.get("name") for event in product] for product in report.iter("product"))


def random_tree(rng, event_count, gate_count):
    names = [f"e{i}" for i in range(event_count)]
    definitions = [basic_event(name) for name in names]
    unused = []
    for i in range(gate_count):
        inputs = {unused.pop(rng.randrange(len(unused))) for _ in range(min(len(unused), rng.randint(0, 2)))}
        inputs.update(unused if i == gate_count - 1 else rng.sample(range(i), min(i, rng.randint(0, 1))))
        arguments = [tag("gate", name=f"g{j}") for j in sorted(inputs)]
        arguments += map(events, rng.sample(names, max(1, 3 - len(arguments))))
        connective = rng.choice(["and", "or", "or", "atleast"])
        vote = {"min": rng.randint(2, len(arguments) - 1)} if connective == "atleast" else {}
        definitions.append(gate(f"g{i}", tag(connective, *arguments, **vote)))
        unused.append(i)
    rng.shuffle(definitions)
    return tree(*definitions)


@pytest.mark.parametrize("seed", range(15))
def test_random_trees(tmp_path, seed):
    path = save(tmp_path / "tree.xml", random_tree(random.Random(seed), 30, 20))
    top, expected = read_open_psa(path), scram_cut_sets(path)
    assert as_sets(top.minimal_cut_sets()) == expected
    assert as_sets(top.minimal_cut_sets(4)) == {members for members in expected if len(members) <= 4}


def test_private_names_and_paths(tmp_path):
    def train(name, *extra):
        fails = gate("fails", tag("or", events("pump", "power"), *extra))
        nested = tag("define-component", basic_event("seal"), name="Casing")
        return tag("define-component", fails, basic_event("pump"), nested, name=name, role="private")

    both = tag("and", tag("gate", name="A.fails"), tag("event", name="FT.B.fails"))
    top = gate("top", tag("or", both, tag("and", events("pump", "FT.A.pump"))))
    trains = train("A", events("Casing.seal")), train("B", events("FT.valve"))
    path = save(tmp_path / "tree.xml", tree(top, *trains, *map(basic_event, ["pump", "power", "valve"])))
    cut_sets = read_open_psa(path).minimal_cut_sets()
    assert ("FT.A.Casing.seal", "FT.B.pump") in cut_sets
    assert as_sets(cut_sets) == scram_cut_sets(path)
