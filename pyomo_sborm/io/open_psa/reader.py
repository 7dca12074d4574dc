"""Reads a fault tree in the Open-PSA Model Exchange Format as a gate."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from xml.etree.ElementTree import Element

from pyomo_sborm.errors import FileFormatError
from pyomo_sborm.io.open_psa.definitions import EVENT_KINDS, Definition, FilePath, OpenPsaModel, loose_text
from pyomo_sborm.system.folding import as_gate, folded, folded_all, folded_any
from pyomo_sborm.system.gates import ALWAYS, NEVER, Gate

_REFERENCES = ("event", *EVENT_KINDS)
_ATTRIBUTES_OF: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("and", "or", "not", "nand", "nor", "xor", "iff", "imply"), ()),
    **dict.fromkeys(EVENT_KINDS, ("name",)),
    "event": ("name", "type"),
    "constant": ("value",),
    "atleast": ("min",),
    "cardinality": ("min", "max"),
}
_ARGUMENT_COUNT_OF = {"not": 1, "imply": 2, **dict.fromkeys(("constant", *_REFERENCES), 0)}
_TRUTH = {"true": ALWAYS, "1": ALWAYS, "false": NEVER, "0": NEVER}
_NAMES_SHOWN = 10

_Targets = dict[Element, Definition | str]


def read_open_psa(path: FilePath | Iterable[FilePath], *more_paths: FilePath, top: str | None = None) -> Gate:
    """The top event of the fault tree in one or more Open-PSA files, as a gate.

    Basic events become limit-state names: strings, with the full dotted path for a private event.
    House events are constants. Negated basic events, common-cause groups, substitutions and mission
    phases raise `FileFormatError`.

    Args:
        path: An Open-PSA file, or a list of them.
        *more_paths: Further files of the same model.
        top: The gate to read. It may be left out when exactly one gate is used by no other.

    Examples:
        >>> from pathlib import Path
        >>> import pyomo_sborm as sborm
        >>> _ = Path("tree.xml").write_text('''<opsa-mef><define-fault-tree name="cooling">
        ...   <define-gate name="top">
        ...     <and><basic-event name="pump"/><basic-event name="spare"/></and>
        ...   </define-gate>
        ...   <define-basic-event name="pump"/><define-basic-event name="spare"/>
        ... </define-fault-tree></opsa-mef>''')
        >>> sborm.read_open_psa("tree.xml")
        all_of('pump', 'spare')
    """
    model = OpenPsaModel((path, *more_paths))
    gates = [definition for definition in model.definitions if definition.kind == "gate"]
    if not gates:
        raise FileFormatError(f"{model.file_names}: no gate is defined. Add the file with the fault tree.")
    chosen = None if top is None else _named_gate(model, gates, top)
    targets_in = _resolved(model, [chosen] if chosen else gates)
    order = _bottom_up(targets_in)
    chosen = chosen or _only_top(model, gates, targets_in)

    event_of: dict[Definition, Hashable] = {}
    for gate in order:
        event_of[gate] = _event(gate, targets_in[gate], event_of)
    return as_gate(event_of[chosen])


def _named_gate(model: OpenPsaModel, gates: list[Definition], top: str) -> Definition:
    if found := model.find(str(top), ("gate",)):
        return found
    names = [gate.name for gate in gates]
    similar = [name for name in names if name.lower().rpartition(".")[2] == str(top).lower()]
    raise FileFormatError(
        f"{model.file_names}: top={top!r} is not a gate. Choose one, such as "
        f"{_listed(similar or get_close_matches(str(top), names) or names)}."
    )


def _only_top(
    model: OpenPsaModel, gates: list[Definition], targets_in: dict[Definition, _Targets]
) -> Definition:
    used = {target for targets in targets_in.values() for target in targets.values()}
    tops = [gate for gate in gates if gate not in used]
    if len(tops) == 1 and not model.has_event_trees:
        return tops[0]
    cause = "event trees are not read" if model.has_event_trees else f"there are {len(tops)} top gates"
    raise FileFormatError(
        f"{model.file_names}: {cause}. Choose the gate to read with top=, from "
        f"{_listed([gate.name for gate in tops])}."
    )


def _listed(names: list[str], separator: str = ", ") -> str:
    more = [f"... ({len(names):,} in all)"] if len(names) > _NAMES_SHOWN else []
    return separator.join([*map(repr, names[:_NAMES_SHOWN]), *more])


def _resolved(model: OpenPsaModel, starts: list[Definition]) -> dict[Definition, _Targets]:
    """For each gate at or under `starts`, what its references point to."""
    targets_in: dict[Definition, _Targets] = {}
    pending = starts[::-1]
    while pending:
        gate = pending.pop()
        if gate not in targets_in:
            elements = _formula(gate)
            for element in elements:
                _check_form(element, gate)
            targets_in[gate] = {e: model.resolve(e, gate) for e in elements if e.tag in _REFERENCES}
            pending.extend(_gates_among(targets_in[gate]))
    return targets_in


def _formula(gate: Definition) -> list[Element]:
    """The elements of a gate's formula, each before its arguments."""
    if gate.body is None:
        raise gate.error("has no formula. Give it one, or define it as a basic event.")
    return list(gate.body.iter())


def _gates_among(targets: _Targets) -> list[Definition]:
    return [target for target in targets.values() if isinstance(target, Definition) and target.kind == "gate"]


def _check_form(element: Element, owner: Definition) -> None:
    tag = element.tag
    if tag not in _ATTRIBUTES_OF:
        raise owner.error(f"uses <{tag}>, which is not supported. Write it with <and>, <or> and <atleast>.")
    for attribute in element.attrib:
        if attribute not in _ATTRIBUTES_OF[tag] and not attribute.startswith("{"):
            raise owner.error(f"gives <{tag}> the attribute {attribute!r}, which is not Open-PSA. Remove it.")
    if text := loose_text(element):
        raise owner.error(f'has the text {text!r} in <{tag}>. Write events as <basic-event name="..."/>.')
    expected = _ARGUMENT_COUNT_OF.get(tag)
    if expected is None and len(element) == 0:
        raise owner.error(f"has an empty <{tag}>. Give it at least one argument.")
    if expected not in (None, len(element)):
        raise owner.error(f"gives <{tag}> {len(element)} arguments. It takes {expected}.")


def _bottom_up(targets_in: dict[Definition, _Targets]) -> list[Definition]:
    sorter = TopologicalSorter({gate: _gates_among(targets) for gate, targets in targets_in.items()})
    try:
        return list(sorter.static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        route = _listed([gate.name for gate in cycle], " -> ")
        raise cycle[0].error(f"is in a cycle: {route}. Remove one of these references.") from None


def _event(gate: Definition, targets: _Targets, event_of: dict[Definition, Hashable]) -> Hashable:
    value: dict[Element, Hashable] = {}
    for element in reversed(_formula(gate)):
        target = targets.get(element)
        if target is None:
            value[element] = _connective(element, [value[child] for child in element], gate)
        elif isinstance(target, str):
            value[element] = target
        elif target.kind == "house-event":
            value[element] = NEVER if target.body is None else _constant(target.body, target)
        else:
            value[element] = event_of[target] if target.kind == "gate" else target.name
    return value[element]


def _connective(element: Element, arguments: list[Hashable], gate: Definition) -> Hashable:
    def negated(event: Hashable) -> Gate:
        if event is ALWAYS or event is NEVER:
            return NEVER if event is ALWAYS else ALWAYS
        raise gate.error(
            f"uses <{element.tag}> on basic events ({_listed(list(map(str, as_gate(event).names())))}), so "
            "an event's absence could fail the system. Only coherent trees are supported. Replace the "
            "negation by a basic event of its own, whose limit state has the opposite sign."
        )

    match element.tag:
        case "constant":
            return _constant(element, gate)
        case "and":
            return folded_all(arguments)
        case "or":
            return folded_any(arguments)
        case "atleast":
            return folded(_minimum(element, gate), arguments)
        case "cardinality":
            low, high = _minimum(element, gate), _whole_number(element, "max", gate)
            if high < low:
                raise gate.error(f"has <cardinality> with max={high} below min={low}. Correct one of them.")
            return folded_all((folded(low, arguments), negated(folded(high + 1, arguments))))
        case "not" | "nor":
            return negated(folded_any(arguments))
        case "nand":
            return negated(folded_all(arguments))
        case "imply":
            return folded_any((negated(arguments[0]), arguments[1]))
        case _:
            # xor and iff are associative, and each has a constant that changes nothing.
            neutral = NEVER if element.tag == "xor" else ALWAYS
            result: Hashable = neutral
            for argument in sorted(arguments, key=lambda a: a is not ALWAYS and a is not NEVER):
                if result is neutral:
                    result = argument
                elif argument is not neutral:
                    result = negated(argument)
            return result


def _constant(element: Element, owner: Definition) -> Gate:
    written = element.get("value", "")
    if element.tag not in ("constant", "bool") or written.strip().lower() not in _TRUTH:
        raise owner.error(
            f'has <{element.tag} value="{written}">. Write <constant value="true"/> or "false".'
        )
    return _TRUTH[written.strip().lower()]


def _minimum(element: Element, gate: Definition) -> int:
    minimum = _whole_number(element, "min", gate)
    if minimum > len(element):
        raise gate.error(
            f"has <{element.tag}> with min={minimum} but {len(element)} arguments, so it could never "
            "occur. Lower min, or add the missing arguments."
        )
    return minimum


def _whole_number(element: Element, attribute: str, gate: Definition) -> int:
    written = element.get(attribute, "")
    if not written.strip().removeprefix("+").isdecimal():
        raise gate.error(f'has <{element.tag}> with {attribute}="{written}". Give a whole number, 0 or more.')
    return int(written)
