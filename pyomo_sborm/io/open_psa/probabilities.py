"""Reads the probabilities of the basic events in Open-PSA files."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Real
from xml.etree.ElementTree import Element

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.open_psa.definitions import Definition, FilePath, OpenPsaModel, loose_text
from pyomo_sborm.io.open_psa.expressions import OPERATIONS, value_of

_GIVE_A_VALUE = 'Give it one, as in <float value="0.01"/>'


def read_open_psa_probabilities(
    path: FilePath | Iterable[FilePath], *more_paths: FilePath, mission_time: float | None = None
) -> dict[str, float]:
    """The probability of every basic event in the files, by the names that `read_open_psa` uses.

    Each is a number, or is computed from parameters by arithmetic and the exponential, GLM and Weibull
    models. A missing probability or any other expression, such as a random deviate, raises
    `FileFormatError`. Units are not converted.

    Args:
        path: An Open-PSA file, or a list of them.
        *more_paths: Further files of the same model.
        mission_time: The value of <system-mission-time>, in hours. Needed if the files use it.

    Examples:
        >>> from pathlib import Path
        >>> import pyomo_sborm as sborm
        >>> _ = Path("data.xml").write_text('''<opsa-mef><model-data>
        ...   <define-basic-event name="pump"><float value="0.01"/></define-basic-event>
        ... </model-data></opsa-mef>''')
        >>> sborm.read_open_psa_probabilities("data.xml")
        {'pump': 0.01}
    """
    is_time = isinstance(mission_time, Real) and not isinstance(mission_time, bool)
    if mission_time is not None and not (is_time and 0 <= mission_time < math.inf):
        raise ModelingError(f"mission_time={mission_time!r} must be a number of hours, 0 or more.")
    model = OpenPsaModel((path, *more_paths))
    values: dict[Element, float] = {}
    probabilities = {}
    for definition in model.definitions:
        if definition.kind == "basic-event":
            probabilities[definition.name] = _probability(model, definition, mission_time, values)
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


def _probability(
    model: OpenPsaModel, event: Definition, mission_time: float | None, values: dict[Element, float]
) -> float:
    """Evaluate depth first, without recursion. `values` keeps what events share."""
    if event.body is None:
        raise event.error(f"has no probability. {_GIVE_A_VALUE}.")
    pending, entered = [(event.body, event)], set()
    while pending:
        element, holder = pending[-1]
        try:
            arguments = _arguments(model, element, holder)
            if unknown := [argument for argument in arguments if argument[0] not in values]:
                if element in entered:
                    raise ValueError("is in a cycle of parameters. Give one of them a number")
                entered.add(element)
                pending += unknown
                continue
            values[element] = _value(element, [values[argument] for argument, _ in arguments], mission_time)
        except FileFormatError:
            raise
        except ValueError as problem:
            through = "" if holder is event else f"uses parameter {holder.name!r}, which "
            raise event.error(f"{through}{problem}.") from None
        pending.pop()
    if not 0 <= values[event.body] <= 1:
        raise event.error(f"has the probability {values[event.body]}. It must be a number from 0 to 1.")
    return values[event.body]


def _arguments(model: OpenPsaModel, element: Element, holder: Definition) -> list[tuple[Element, Definition]]:
    if element.tag == "parameter":
        parameter = model.resolve(element, holder)
        assert isinstance(parameter, Definition)
        if parameter.body is None:
            raise parameter.error(f"has no value. {_GIVE_A_VALUE}.")
        return [(parameter.body, parameter)]
    if element.tag not in (*OPERATIONS, "float", "int", "system-mission-time"):
        raise ValueError(
            f"takes its value from <{element.tag}>. Only arithmetic, <exponential>, <GLM> and <Weibull> are "
            "read: write the value as a <float>, or state this event's limit state yourself"
        )
    if text := loose_text(element):
        raise ValueError(f'has the text {text!r} in <{element.tag}>. Write numbers as <float value="0.01"/>')
    return [(child, holder) for child in element]


def _value(element: Element, arguments: list[float], mission_time: float | None) -> float:
    if element.tag == "parameter":
        return arguments[0]
    if element.tag != "system-mission-time":
        return value_of(element, arguments)
    if mission_time is None:
        raise ValueError("depends on the mission time. Pass it in hours, as in mission_time=8760 for a year")
    if (unit := element.get("unit", "hours")) != "hours":
        raise ValueError(f"asks for the mission time in {unit}, but it is in hours. Convert it with <div>")
    return float(mission_time)
