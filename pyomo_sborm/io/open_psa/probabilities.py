"""Reads the constant probabilities of the basic events in Open-PSA files."""

from __future__ import annotations

import math
from collections.abc import Iterable

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.open_psa.definitions import Definition, FilePath, OpenPsaModel


def read_open_psa_probabilities(
    path: FilePath | Iterable[FilePath], *more_paths: FilePath
) -> dict[str, float]:
    """The probability of every basic event in the files, by the names that `read_open_psa` uses.

    Each must be a number, or a parameter that is one. A missing probability or any other
    expression, such as <exponential>, raises `FileFormatError`.

    Args:
        path: An Open-PSA file, or a list of them.
        *more_paths: Further files of the same model.

    Examples:
        >>> from pathlib import Path
        >>> import pyomo_sborm as sborm
        >>> _ = Path("data.xml").write_text('''<opsa-mef><model-data>
        ...   <define-basic-event name="pump"><float value="0.01"/></define-basic-event>
        ... </model-data></opsa-mef>''')
        >>> sborm.read_open_psa_probabilities("data.xml")
        {'pump': 0.01}
    """
    model = OpenPsaModel((path, *more_paths))
    probabilities = {}
    for definition in model.definitions:
        if definition.kind == "basic-event":
            probabilities[definition.name] = _probability(model, definition)
        elif definition.kind == "gate":
            _check_events_are_defined(model, definition)
    if not probabilities:
        raise FileFormatError(f"{model.file_names}: no basic event is defined. Add the file with the data.")
    return probabilities


def _check_events_are_defined(model: OpenPsaModel, gate: Definition) -> None:
    for element in () if gate.body is None else gate.body.iter():
        if element.tag in ("basic-event", "event") and isinstance(name := model.resolve(element, gate), str):
            raise gate.error(
                f"uses basic event {name!r}, which has no probability. Define it, or add the file that does."
            )


def _probability(model: OpenPsaModel, event: Definition) -> float:
    holder, visited = event, {event}
    while holder.body is not None and holder.body.tag == "parameter":
        parameter = model.resolve(holder.body, holder)
        assert isinstance(parameter, Definition)
        if parameter in visited:
            raise parameter.error("is in a cycle of parameters. Give one of them a number.")
        visited.add(parameter)
        holder = parameter

    through = "" if holder is event else f", through parameter {holder.name!r}"
    if holder.body is None:
        raise event.error(f'has no probability{through}. Give it one, as in <float value="0.01"/>.')
    if holder.body.tag not in ("float", "int"):
        raise event.error(
            f"takes its probability from <{holder.body.tag}>{through}. Only constants are read: write the "
            "value as a <float>, or state this event's limit state yourself."
        )
    written = holder.body.get("value", "")
    try:
        probability = float(written)
    except ValueError:
        probability = math.nan
    if not 0 <= probability <= 1:
        raise event.error(
            f"has the probability {written!r}{through}. It must be a number from 0 to 1, as in 0.01 or 1e-2."
        )
    return probability
