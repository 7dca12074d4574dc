"""The cut-sets in a report of the fault-tree program SCRAM."""

from __future__ import annotations

import warnings
from pathlib import Path
from xml.etree.ElementTree import Element

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.formats.xml import parse_xml

_DEFAULT_ORDER_LIMIT = 20
_WHOLE_TREE = "read the tree itself with read_open_psa"


def read_scram_report(path: Path, top: str | None) -> list[list[str]]:
    report = parse_xml(path)
    if report.tag != "report":
        remedy = "Read a fault tree with read_open_psa" if report.tag == "opsa-mef" else "Save it as CSV"
        raise FileFormatError(f"the root is <{report.tag}>, not the <report> that SCRAM writes. {remedy}.")
    name, result = _choose_result(report, top)
    products = result.findall("product")
    if result.get("products", str(len(products))) != str(len(products)):
        raise FileFormatError(
            f"{name!r} declares {result.get('products')} cut-sets but lists {len(products)}. Run SCRAM again."
        )
    if not products:
        raise FileFormatError(
            f"{name!r} has no cut-sets: it cannot occur, or all exceed --limit-order. "
            f"Raise that, or {_WHOLE_TREE}."
        )
    cut_sets = [_members(f"cut-set {n} of {name!r}", product) for n, product in enumerate(products, 1)]
    if limit := _binding_limit(report, max(map(len, cut_sets))):
        warnings.warn(
            f"{path}: SCRAM ran with {limit}, so {name!r} may lack cut-sets and seem safer than it is. "
            f"Run it without that limit, or {_WHOLE_TREE}.",
            stacklevel=3,
        )
    return cut_sets


def _choose_result(report: Element, top: str | None) -> tuple[str, Element]:
    results = [(_label(result), result) for result in report.findall("results/sum-of-products")]
    if not results:
        raise FileFormatError("the report holds no <sum-of-products>. Run SCRAM on a fault tree.")
    chosen = [(label, result) for label, result in results if top in (None, label, result.get("name"))]
    if len(chosen) != 1:
        problem = "there are several top events" if chosen else f"there is no top event {top!r}"
        raise FileFormatError(f"{problem}. Pass one of {[label for label, _ in results]} as top=.")
    return chosen[0]


def _label(result: Element) -> str:
    # Event trees and mission phases repeat a name.
    parts = (result.get(key) for key in ("initiating-event", "name", "alignment", "phase"))
    return "/".join(filter(None, parts))


def _members(place: str, product: Element) -> list[str]:
    if not len(product):
        raise FileFormatError(f"{place} is empty, so the top event is certain. Correct the tree's constants.")
    for literal in product:
        inside = [event.get("name") for event in literal]
        if literal.tag == "not":
            raise FileFormatError(
                f"{place} needs {inside} not to fail (<not>), but a system here only gets worse as parts "
                "fail. Run SCRAM without --prime-implicants for the conservative cut-sets."
            )
        if literal.tag == "ccf-event":
            raise FileFormatError(
                f"{place} holds a common-cause failure of {inside} (<ccf-event>), which has no limit state. "
                "Run SCRAM without --ccf, and model the common cause as a shared random entry."
            )
        if literal.tag != "basic-event" or not literal.get("name"):
            raise FileFormatError(
                f"{place} holds <{literal.tag}>, not a named <basic-event>. Run SCRAM again."
            )
    return [literal.attrib["name"] for literal in product]


def _binding_limit(report: Element, largest_order: int) -> str | None:
    """The setting that may have left cut-sets out. A report never says whether one did."""
    cut_off = _setting(report, "limits/cut-off")
    if cut_off:
        return f"--cut-off {cut_off:g}"
    limit = _setting(report, "limits/product-order")
    events = _setting(report, "model-features/basic-events")
    if limit is None or (events is not None and limit >= events):
        return None
    if limit == _DEFAULT_ORDER_LIMIT and largest_order < limit - 1:
        return None
    return f"--limit-order {limit:g}"


def _setting(report: Element, location: str) -> float | None:
    text = report.findtext(f"information//{location}")
    try:
        return None if text is None else float(text)
    except ValueError:
        raise FileFormatError(f"{location} is {text!r}, not a number. Run SCRAM again.") from None
