import re

import matplotlib
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.config import SolverConfig
from scipy import optimize, stats

from tests.pages import PAGES, ROOT, python_blocks

pytestmark = pytest.mark.filterwarnings("error::pyomo_sborm.ModelingWarning")


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, block in enumerate(python_blocks(page), start=1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


def test_the_readme_shows_what_its_example_prints(capsys):
    exec(python_blocks(ROOT / "README.md")[0], {})
    shown = re.search(r"```text\n(.*?)```", text("README.md"), re.DOTALL)[1]
    printed = capsys.readouterr().out
    number = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
    assert number.sub("#", printed) == number.sub("#", shown)
    for got, wanted in zip(printed.splitlines(), shown.splitlines()):
        # The samples are seeded, so only a last digit may differ. The superquantile is the solver's
        # residual: zero, beside a quantile of 42.
        tolerance = {"abs": 1e-3} if "superquantile" in wanted else {"rel": 1e-3}
        expected = pytest.approx([float(n) for n in number.findall(wanted)], **tolerance)
        assert [float(n) for n in number.findall(got)] == expected, wanted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_import_nothing_that_only_a_checkout_has(page):
    code = "".join(
        re.findall(r"^```py(?:thon)?\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    )
    assert not re.findall(r"(?:from|import) +(?:case_studies|tests)\b", code)


def normal_ratio(beta):
    edge = optimize.brentq(lambda a: stats.norm.pdf(a) / stats.norm.sf(a) - beta, -8, beta)
    return stats.norm.sf(edge) / stats.norm.sf(beta)


def test_the_ratios_for_a_normal_tail_are_the_closed_form():
    page = text("docs/concepts.md")
    stated = re.findall(r"(\d\.\d\d) at β = (\d)", page)
    assert stated
    assert [ratio for ratio, _ in stated] == [f"{normal_ratio(int(beta)):.2f}" for _, beta in stated]
    ratio, beta = map(float, re.search(r"(\S+) is too large below β = (\d\.\d)", page).groups())
    assert normal_ratio(beta - 0.1) < ratio < normal_ratio(beta)


def test_every_option_is_documented_with_its_default():
    config, pages = pyo.SolverFactory("sborm").config, text("docs/solving.md") + text("docs/paper.md")
    for name in sorted(set(config) - set(SolverConfig()) | {"threads", "time_limit"}):
        row = re.search(rf"^\| `{name}` \|.*", pages, re.MULTILINE)
        assert row, name
        if type(default := config[name]) in (int, float):
            assert default in map(float, re.findall(r"\d[\d.]*(?:e-?\d+)?", row[0].replace(",", ""))), name


def test_the_readme_links_to_every_page_and_only_to_files():
    links = set(re.findall(r"\]\((docs/[^)#]+)", text("README.md")))
    assert all((ROOT / link).exists() for link in links)
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= links
