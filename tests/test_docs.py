import dataclasses
import re

import matplotlib
import pyomo.environ as pyo
import pytest

import pyomo_sborm
from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.driver import Resources
from tests.pages import PAGES, ROOT, python_blocks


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
    # The last digits depend on NumPy's generators.
    assert re.sub(r"[-\d.e]{3,}", "#", capsys.readouterr().out) == re.sub(r"[-\d.e]{3,}", "#", shown)


def test_every_export_is_in_the_api_page():
    assert [name for name in pyomo_sborm.__all__ if f"`{name}" not in text("docs/api.md")] == []


def test_every_option_is_documented_with_its_default():
    config, pages = pyo.SolverFactory("sborm").config, text("docs/solving.md") + text("docs/paper.md")
    for field in (*dataclasses.fields(Settings), *dataclasses.fields(Resources)):
        row = re.search(rf"^\| `{field.name}` \|.*", pages, re.MULTILINE)
        assert row, field.name
        if type(default := config[field.name]) in (int, float):
            assert default in map(float, re.findall(r"\d[\d.]*(?:e-?\d+)?", row[0].replace(",", ""))), (
                field.name
            )


def test_the_readme_links_to_every_page_and_only_to_files():
    links = set(re.findall(r"\]\((docs/[^)#]+)", text("README.md")))
    assert all((ROOT / link).exists() for link in links)
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= links
