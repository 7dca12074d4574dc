import gzip
import random
from itertools import product

import pytest

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.open_psa.reader import read_open_psa
from pyomo_sborm.system.gates import ALWAYS, NEVER
from tests.io.open_psa.text import basic_event, events, gate, save, tag, tree
from tests.system.random_gates import occurs

TRUE, FALSE = tag("constant", value="true"), tag("constant", value="false")
TOP = gate("top", tag("and", events("a", "b")))

MEANING = {
    "and": lambda values, low, high: all(values),
    "or": lambda values, low, high: any(values),
    "atleast": lambda values, low, high: sum(values) >= low,
    "cardinality": lambda values, low, high: low <= sum(values) <= high,
    "not": lambda values, low, high: not values[0],
    "nand": lambda values, low, high: not all(values),
    "nor": lambda values, low, high: not any(values),
    "xor": lambda values, low, high: sum(values) % 2 == 1,
    "iff": lambda values, low, high: values.count(False) % 2 == 0,
    "imply": lambda values, low, high: not values[0] or values[1],
}


@pytest.fixture
def read(tmp_path):
    return lambda *definitions, top=None: read_open_psa(save(tmp_path / "tree.xml", *definitions), top=top)


def random_formula(rng, depth, connectives):
    """Its XML, and its truth as a function of the failed events."""
    if depth == 0:
        if rng.random() < 0.4:
            value = rng.random() < 0.5
            return TRUE if value else FALSE, lambda failed: value
        name = rng.choice("abcd")
        return events(name), lambda failed: name in failed
    connective = rng.choice(connectives)
    count = {"not": 1, "imply": 2}.get(connective) or rng.randint(1, 4)
    texts, truths = zip(*(random_formula(rng, rng.randrange(depth), connectives) for _ in range(count)))
    low = rng.randint(0, count)
    high = rng.randint(low, count)
    bounds = {"atleast": {"min": low}, "cardinality": {"min": low, "max": high}}.get(connective, {})
    return tag(connective, *texts, **bounds), lambda f: MEANING[connective]([t(f) for t in truths], low, high)


@pytest.mark.parametrize("connectives", [["and", "or", "atleast"], list(MEANING)], ids=["coherent", "any"])
def test_a_random_formula_is_read_exactly_or_refused(read, connectives):
    rng, refused = random.Random(0), 0
    states = [{name for name, bit in zip("abcd", bits) if bit} for bits in product((0, 1), repeat=4)]
    for _ in range(400):
        text, truth = random_formula(rng, rng.randint(1, 3), connectives)
        try:
            top = read(tree(gate("top", text)))
        except FileFormatError as error:
            assert "Only coherent trees" in str(error)
            refused += 1
        else:
            assert [occurs(top, failed) for failed in states] == [truth(failed) for failed in states], text
    assert refused <= (300 if "not" in connectives else 0)


def test_a_damaged_file_raises_only_file_format_errors(tmp_path):
    vote = gate("vote", tag("atleast", events("a", "b"), tag("event", name="h"), min=2), role="private")
    house = tag("define-house-event", TRUE, name="h")
    path = save(tmp_path / "t.xml", tree(gate("top", tag("or", tag("gate", name="vote"))), vote, house))
    text, rng, refused = path.read_text(), random.Random(0), 0
    for _ in range(400):
        at = rng.randrange(len(text))
        path.write_text(text[:at] + rng.choice(["", "x", "<", '"', "."]) + text[at + rng.randint(1, 12) :])
        try:
            read_open_psa(path)
        except FileFormatError as error:
            assert "t.xml" in str(error)
            refused += 1
    assert refused > 300


@pytest.mark.parametrize(("setting", "expected"), [(TRUE, [("a",)]), (FALSE, [("b",)]), ("", [("b",)])])
def test_a_house_event_switches_branches(read, setting, expected):
    house = tag("house-event", name="h")
    formula = tag("or", tag("and", house, events("a")), tag("and", tag("not", house), events("b")))
    data = tag("model-data", tag("define-house-event", setting, name="h"))
    assert read(tree(gate("top", formula)), data).minimal_cut_sets() == expected


def test_a_top_event_may_be_constant_or_a_single_event(read):
    assert read(tree(gate("top", tag("or", TRUE, events("a"))))) is ALWAYS
    assert read(tree(gate("top", tag("and", FALSE, events("a"))))) is NEVER
    assert read(tree(gate("top", events("007")))).minimal_cut_sets() == [("007",)]


def test_labels_attributes_namespaces_and_padding_change_nothing(tmp_path):
    notes = tag("label", "Loss of flow") + tag("attributes", tag("attribute", name="room", value="4"))
    formula = tag("and", tag("event", name=" a "), tag("event", name="b", type="basic-event"))
    model = tree(notes, gate("top", notes, "<!-- both -->", formula), basic_event("a"))
    (tmp_path / "t.xml").write_text(tag("opsa-mef", notes, model, xmlns="urn:example"))
    assert read_open_psa(tmp_path / "t.xml").minimal_cut_sets() == [("a", "b")]


def test_several_files_and_includes(tmp_path):
    (tmp_path / "parts").mkdir()
    main = save(tmp_path / "main.xml", tree(gate("all", tag("or", tag("event", name="top"), events("c")))))
    part = save(tmp_path / "parts/part.xml", tree(TOP, name="Part"), tag("include", file="../main.xml"))
    fragment = tmp_path / "parts/fragment.xml"
    fragment.write_text(tree(TOP, name="Part"))
    xinclude = '<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" href="parts/fragment.xml"/>'
    outer = save(tmp_path / "outer.xml", xinclude)
    for paths in [(main, str(part)), ([part, main],), (part,), (main, outer)]:
        assert read_open_psa(*paths).minimal_cut_sets() == [("c",), ("a", "b")]
    with pytest.raises(FileFormatError, match="included twice"):
        read_open_psa(save(outer, xinclude, xinclude))
    with pytest.raises(FileFormatError, match="root element is <define-fault-tree>"):
        read_open_psa(fragment)
    with pytest.raises(ModelingError, match="No Open-PSA file"):
        read_open_psa([])


@pytest.mark.parametrize(
    "pointer", ["xpointer(/opsa-mef/*)", "xpointer( /*/* )", "xpointer(/opsa-mef/node())", "element(/1)"]
)
def test_pointers_to_a_whole_file(tmp_path, pointer):
    part = save(tmp_path / "part.xml", tree(TOP))
    main = save(tmp_path / "main.xml", tag("include", href="part.xml", xpointer=pointer))
    for paths in [(main,), (main, part), (part, main)]:
        assert read_open_psa(*paths).minimal_cut_sets() == [("a", "b")]
    with pytest.raises(FileFormatError, match=r"Write xpointer\(/opsa-mef/\*\)"):
        read_open_psa(save(main, tag("include", href="part.xml", xpointer="xpointer(/model/*)")))


def test_gzip(tmp_path):
    path = save(tmp_path / "tree.xml", tree(TOP))
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert read_open_psa(path).minimal_cut_sets() == [("a", "b")]


def test_the_top_gate_can_be_chosen(read):
    model = tree(TOP, gate("other", tag("not", events("c"))), gate("inner", events("d"), role="private"))
    assert read(model, top="top").names() == read(model, top="FT.top").names() == ["a", "b"]
    assert read(model, top="FT.inner").names() == ["d"]
    with pytest.raises(FileFormatError, match=r"3 top gates.*top=.*'top', 'other', 'FT.inner'"):
        read(model)
    with pytest.raises(FileFormatError, match=r"top='inner' is not a gate.*'FT.inner'"):
        read(model, top="inner")


def test_event_trees_need_an_explicit_top(read):
    model = tree(TOP), tag("define-event-tree", name="ET")
    assert read(*model, top="top").names() == ["a", "b"]
    with pytest.raises(FileFormatError, match="event trees are not read"):
        read(*model)


def test_deep_chains_and_deep_nesting(read):
    links = [gate(f"g{i}", tag("or", events(i), tag("gate", name=f"g{i + 1}"))) for i in range(5000)]
    expected = {str(i) for i in range(5001)}
    assert set(read(tree(*links, gate("g5000", events(5000)))).names()) == expected
    nested = "".join(f"<and>{events(i)}" for i in range(5001)) + "</and>" * 5001
    assert [set(row) for row in read(tree(gate("top", nested))).minimal_cut_sets()] == [expected]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (tag("not", events("a")), r"uses <not> on basic events \('a'\)"),
        *[(tag(c, events("a", "b")), f"uses <{c}> on basic") for c in ("xor", "iff", "nand", "nor", "imply")],
        (tag("cardinality", events("a", "b"), min=1, max=1), "uses <cardinality> on basic"),
        (tag("cardinality", events("a", "b"), min=2, max=1), "max=1 below min=2"),
        (tag("priority-and", events("a", "b")), "<priority-and>, which is not supported"),
        (tag("atleast", events("a", "b"), min=3), "min=3 but 2 arguments"),
        (tag("atleast", events("a", "b"), min=1.5), 'min="1.5"'),
        (tag("atleast", events("a", "b")), 'min=""'),
        (tag("not", TRUE, TRUE), "<not> 2 arguments"),
        (tag("or"), "empty <or>"),
        (tag("or", events("a"), "b"), "the text 'b'"),
        (events("a") + "b", "the text 'b'"),
        (tag("basic-event", name="a", negated="true"), "attribute 'negated'"),
        (tag("basic-event"), "no name"),
        (tag("constant", value="maybe"), "maybe"),
        (tag("gate", name="lost"), "gate 'lost', which is not defined"),
        (tag("house-event", name="lost"), "house event 'lost', which is not defined"),
        (tag("event", name="lost"), 'not defined.*type="basic-event"'),
        (tag("event", name="a", type="parameter"), "the type 'parameter'"),
        (events("FT.lost"), "'FT.lost', which is not defined"),
        (events("top"), "which is defined as a gate"),
        (tag("gate", name="top"), "cycle: 'top' -> 'top'"),
        (events("a", "b"), "one formula"),
        ("", "no formula"),
    ],
)
def test_bad_formulas_are_refused_by_name(read, formula, message):
    with pytest.raises(FileFormatError, match=f"tree.xml: gate 'top' .*{message}"):
        read(tree(gate("top", formula)))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (tag("define-CCF-group", name="pumps"), "<define-CCF-group> 'pumps'.*Common-cause"),
        (tag("define-substitution", name="swap"), "<define-substitution> 'swap'"),
        (tag("define-alignment", name="year"), "<define-alignment> 'year'"),
        (tag("define-gait", name="g"), "<define-gait> 'g' is not supported"),
        (tag("include", file="lost.xml"), "'lost.xml', which is not a local file"),
        (tag("include", href="tree.xml", xpointer="x"), "xpointer"),
        (tag("include", href="tree.xml", xpointer="xpointer(/opsa-mef/model-data)"), "xpointer"),
        (tag("include", href="tree.xml", xpointer="xpointer(/opsa-mef/*)"), "includes itself"),
        (tag("include", href="tree.xml", parse="text"), "plain text"),
        (tag("define-gate", events("a")), "<define-gate> has no name"),
        (gate("g", events("a"), role="secret"), "role 'secret'"),
        (basic_event("top"), "'top' is already defined, as a gate"),
        (gate("x", tag("gate", name="y")) + gate("y", tag("gate", name="x")), "'x' -> 'y' -> 'x'"),
        (basic_event("a", role="private"), "If it means 'Other.a'"),
    ],
)
def test_bad_models_are_refused_by_name(read, extra, message):
    with pytest.raises(FileFormatError, match=message):
        read(tree(TOP), tree(extra, name="Other"))


def test_a_file_without_gates_is_refused(read):
    with pytest.raises(FileFormatError, match="no gate is defined"):
        read(tag("model-data", basic_event("a")))
