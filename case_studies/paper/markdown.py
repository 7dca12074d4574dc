"""Formats the tables, and puts them into a page."""

import re
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def seconds(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def whole(value: int | None) -> str:
    return "-" if value is None else f"{value:,}"


def cost(value: float) -> str:
    return f"{value:.5g}"


def design(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def probability(value: float | None) -> str:
    return "-" if value is None else f"{value:.3e}".replace("e-0", "e-")


def with_region(page: str, name: str, text: str) -> str:
    """`page` with `text` between the comments `<!-- name -->` and `<!-- end -->`."""
    region = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    if not region.search(page):
        raise ValueError(f"the page has no region from '<!-- {name} -->' to '<!-- end -->'")
    return region.sub(lambda found: f"{found[1]}\n{text}\n\n{found[2]}", page)
