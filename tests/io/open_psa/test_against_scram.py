"""The readers and the cut-set search, against the fault tree analyser SCRAM."""

import os
import random
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from pyomo_sborm.io.open_psa.probabilities import read_open_psa_probabilities
from pyomo_sborm.io.open_psa.reader import read_open_psa
from tests.io.open_psa.text import basic_event, events, formula, gate, save, tag, tree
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


def scram_probabilities(path, mission_time):
    command = ["scram", "--importance", "true", "--mission-time", str(mission_time), str(path)]
    report = ElementTree.fromstring(subprocess.run(command, capture_output=True, check=True).stdout)
    return {e.get("name"): float(e.get("probability")) for e in report.findall(".//importance/basic-event")}


@pytest.mark.parametrize("mission_time", [24, 8760, 50_000.5])
def test_probabilities(tmp_path, mission_time):
    rng = random.Random(mission_time)
    of_one = "abs acos asin atan cos cosh sin sinh tan tanh exp sqrt ceil"
    terms = [("div", ("add", (name, rng.uniform(0.1, 0.9)), 2), 7) for name in of_one.split()]
    terms += [(name, 0.4, 0.125, 0.25) for name in ("add", "sub", "mul", "min", "max", "mean")]
    terms += [("div", ("pi",), 5, 2), ("neg", -0.3), ("log", 1.5), ("log10", 1.5), ("pow", 0.3, 2.5)]
    terms += [("div", ("floor", 2.7), 9), ("div", ("mod", 17.5, 5.5), 9), ("div", ("mod", -17, 5), -9)]
    for _ in range(5):
        rate = 10 ** rng.uniform(-8, -4)
        terms += [
            ("exponential", rate, "t"),
            ("exponential", ("mul", rate, 3), ("div", "t", 2)),
            ("GLM", rng.uniform(0, 0.1), rate, 10 ** rng.uniform(-5, -1), "t"),
            ("Weibull", 1 / rate + 1e5, rng.uniform(0.5, 1.2), rng.uniform(0, 20), "t"),
            ("mean", 0.01, ("Weibull", 1e5, 2, rng.uniform(100, 9000), "t")),
        ]
    names = [f"e{n}" for n in range(len(terms))]
    data = [tag("define-basic-event", formula(term), name=name) for name, term in zip(names, terms)]
    path = save(tmp_path / "tree.xml", tree(gate("top", tag("or", events(*names))), *data))
    # SCRAM prints six digits.
    expected = pytest.approx(scram_probabilities(path, mission_time), rel=1e-5, abs=0)
    assert read_open_psa_probabilities(path, mission_time=mission_time) == expected


def test_included_content_takes_the_scope_of_its_place(tmp_path):
    save(tmp_path / "part.xml", gate("fails", tag("or", events("pump", "power"))), basic_event("pump"))
    namespace = {"xmlns:xi": "http://www.w3.org/2001/XInclude"}
    include = tag("xi:include", href="part.xml", xpointer="xpointer(/opsa-mef/*)", **namespace)
    trains = [tag("define-component", include, name=name, role="private") for name in "AB"]
    top = gate("top", tag("and", tag("gate", name="A.fails"), tag("gate", name="B.fails")))
    path = save(tmp_path / "tree.xml", tree(top, *trains, basic_event("power")))
    cut_sets = read_open_psa(path).minimal_cut_sets()
    assert cut_sets == [("power",), ("FT.A.pump", "FT.B.pump")]
    assert as_sets(cut_sets) == scram_cut_sets(path)
