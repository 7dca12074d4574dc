"""The definitions in a set of Open-PSA files, and the rules by which a name finds one."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

from pyomo_sborm.errors import FileFormatError, ModelingError
from pyomo_sborm.io.formats.xml import parse_xml

FilePath = str | os.PathLike[str]
EVENT_KINDS = ("gate", "basic-event", "house-event")

_ROOTS = ("opsa-mef", "open-psa")
_KIND_DEFINED_BY = {f"define-{kind}": kind for kind in (*EVENT_KINDS, "parameter")}
_COMMENTARY = ("label", "attributes")
_EVENT_TREE_LAYER = (
    "define-event-tree",
    "define-initiating-event",
    "define-initiating-event-group",
    "define-consequence",
    "define-consequence-group",
    "define-rule",
)
# These act only through an expression, and an expression that calls them is refused.
_EXTERNAL_CODE = ("define-extern-library", "define-extern-function")
# The root element, by name or not, or all that it holds.
_WHOLE_CONTENT = re.compile(r"element\(/1\)|xpointer\(/(?P<root>\*|[\w-]+)(?P<children>/\*|/node\(\))?\)")
_REFUSED = {
    "define-CCF-group": "Common-cause groups change the tree's logic. Remove the group, and let its "
    "members' limit states share a random input, or add the common cause as a basic event.",
    "define-substitution": "Substitutions change the tree's cut-sets. Write the rule into the gates.",
    "define-alignment": "Mission phases change house events. Remove the alignment, and set the house "
    "events for one phase.",
}


@dataclass(frozen=True, eq=False)
class Definition:
    """A gate, basic event, house event or parameter."""

    kind: str
    name: str  # the full path if it is private
    scope: tuple[str, ...]
    body: Element | None
    file: Path

    def error(self, problem: str) -> FileFormatError:
        return FileFormatError(f"{self.file}: {self.kind.replace('-', ' ')} {self.name!r} {problem}")


@dataclass(frozen=True)
class _Place:
    file: Path
    scope: tuple[str, ...] = ()
    private: bool = False
    #: The files whose includes led here.
    within: tuple[Path, ...] = ()


class OpenPsaModel:
    """What some files, and those they include, define."""

    def __init__(self, paths: Iterable[FilePath | Iterable[FilePath]]) -> None:
        files = [
            Path(p) for given in paths for p in ([given] if isinstance(given, (str, os.PathLike)) else given)
        ]
        if not files:
            raise ModelingError("No Open-PSA file was given: the list of paths is empty.")
        self.file_names = ", ".join(map(str, files))
        self.definitions: list[Definition] = []
        self.has_event_trees = False
        self._fault_trees: set[str] = set()
        # Parameters have a name space of their own, hence the flag in each key.
        self._by_path: dict[tuple[bool, str], Definition] = {}
        self._public: dict[tuple[bool, str], Definition] = {}
        self._by_short_name: dict[tuple[bool, str], Definition] = {}
        self._opened: set[tuple[Path, tuple[str, ...]]] = set()
        for file in files:
            self._collect(file)

    def find(self, name: str, kinds: tuple[str, ...], scope: tuple[str, ...] = ()) -> Definition | None:
        """The definition that `name` means in `scope`: local, public, by full path, or further out."""
        space = kinds == ("parameter",)
        paths = [".".join((*scope[:depth], name)) for depth in range(len(scope), 0, -1)]
        nearest, *outer = [self._by_path.get((space, path)) for path in paths] or [None]
        candidates = [nearest, self._public.get((space, name)), self._by_path.get((space, name)), *outer]
        return next((found for found in candidates if found and found.kind in kinds), None)

    def resolve(self, reference: Element, user: Definition) -> Definition | str:
        """What a reference in `user` points to. A basic event needs no definition, and is then a name."""
        name = reference.get("name", "").strip()
        kind = reference.get("type", "event").strip() if reference.tag == "event" else reference.tag
        if not name:
            raise user.error(f"has a <{reference.tag}> with no name. Give it one.")
        if reference.tag == "event" and kind not in ("event", *EVENT_KINDS):
            raise user.error(f"gives {name!r} the type {kind!r}. The types are {', '.join(EVENT_KINDS)}.")
        if found := self.find(name, EVENT_KINDS if kind == "event" else (kind,), user.scope):
            return found

        uses = f"uses {kind.replace('-', ' ')} {name!r}"
        if other := self.find(name, EVENT_KINDS, user.scope):
            raise user.error(f"{uses}, which is defined as a {other.kind}. Correct one of the two.")
        if hidden := self._by_short_name.get((kind == "parameter", name.rpartition(".")[2])):
            raise user.error(f"{uses}, which is not defined there. If it means {hidden.name!r}, write that.")
        is_path = "." in name and name.partition(".")[0] in self._fault_trees
        if kind == "basic-event" and not is_path:
            return name
        otherwise = ', or give it type="basic-event"' if kind == "event" else ""
        raise user.error(f"{uses}, which is not defined. Define it, or add the file that does{otherwise}.")

    def _collect(self, file: Path) -> None:
        pending = self._open(_Place(file), None)
        while pending:
            element, place = pending.pop()
            tag = element.tag
            if tag in _KIND_DEFINED_BY:
                self._define(element, place)
            elif tag in (*_ROOTS, "model-data", "define-fault-tree", "define-component"):
                if tag.startswith("define-"):
                    scope = (*place.scope, _name_of(element, place))
                    place = replace(place, scope=scope, private=_is_private(element, place))
                    self._fault_trees.add(scope[0])
                pending.extend((child, place) for child in reversed(element))
            elif tag == "include":
                target = replace(place, file=_included_file(element, place.file))
                pending.extend(self._open(target, element))
            elif tag in _EVENT_TREE_LAYER:
                self.has_event_trees = True
            elif tag not in (*_COMMENTARY, *_EXTERNAL_CODE):
                name = f" {element.get('name')!r}" if "name" in element.attrib else ""
                remedy = _REFUSED.get(tag, "It is not an Open-PSA definition. Correct it or remove it.")
                raise FileFormatError(f"{place.file}: <{tag}>{name} is not supported. {remedy}")

    def _open(self, place: _Place, include: Element | None) -> list[tuple[Element, _Place]]:
        root = parse_xml(place.file)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if include is None and root.tag not in _ROOTS:
            raise FileFormatError(
                f"{place.file}: the root element is <{root.tag}>, not <opsa-mef>. Export the model in the "
                "Open-PSA Model Exchange Format."
            )
        written = "element(/1)" if include is None else include.get("xpointer", "element(/1)")
        pointer = _WHOLE_CONTENT.fullmatch("".join(written.split()))
        if not pointer or pointer["root"] not in (None, "*", root.tag):
            raise FileFormatError(
                f"{place.file}: it is included with the xpointer {written!r}, but only whole files can be. "
                f"Write xpointer(/{root.tag}/*)."
            )
        # A whole model keeps its own names. Anything else takes the scope of its <include>, once in each.
        if root.tag in _ROOTS and not pointer["children"]:
            place = replace(place, scope=(), private=False)
        identity = place.file.resolve()
        if (identity, place.scope) in self._opened:
            if root.tag in _ROOTS:
                return []
            raise FileFormatError(f"{place.file}: this fragment is included twice. Include it only once.")
        if identity in place.within:
            raise FileFormatError(f"{place.file}: this file includes itself. Remove that <include>.")
        self._opened.add((identity, place.scope))
        place = replace(place, within=(*place.within, identity))
        return [(element, place) for element in (reversed(root) if pointer["children"] else [root])]

    def _define(self, element: Element, place: _Place) -> None:
        kind, name = _KIND_DEFINED_BY[element.tag], _name_of(element, place)
        path, private = ".".join((*place.scope, name)), _is_private(element, place)
        bodies = [child for child in element if child.tag not in _COMMENTARY]
        body = bodies[0] if bodies else None
        definition = Definition(kind, path if private else name, place.scope, body, place.file)
        if len(bodies) > 1:
            tags = ", ".join(f"<{child.tag}>" for child in bodies)
            raise definition.error(f"holds {tags}. Give it one formula or value.")
        if text := loose_text(element):
            raise definition.error(f"holds the text {text!r}. Write it as an element, or in a <label>.")
        space = kind == "parameter"
        earlier = self._by_path.setdefault((space, path), definition)
        if earlier is definition and not private:
            earlier = self._public.setdefault((space, name), definition)
        if earlier is not definition:
            raise definition.error(
                f"is already defined, as a {earlier.kind} in {earlier.file}. Rename or remove one of them."
            )
        self._by_short_name.setdefault((space, name), definition)
        self.definitions.append(definition)


def loose_text(element: Element) -> str:
    """The text directly inside `element`. The format has none outside labels."""
    return "".join([element.text or "", *(child.tail or "" for child in element)]).strip()


def _name_of(element: Element, place: _Place) -> str:
    name = element.get("name", "").strip()
    if not name:
        raise FileFormatError(f"{place.file}: a <{element.tag}> has no name. Give it one.")
    return name


def _is_private(element: Element, place: _Place) -> bool:
    role = element.get("role", "private" if place.private else "public").strip()
    if role not in ("public", "private"):
        raise FileFormatError(
            f"{place.file}: {element.get('name')!r} has the role {role!r}. It must be public or private."
        )
    return role == "private"


def _included_file(include: Element, including: Path) -> Path:
    if include.get("parse", "xml") != "xml":
        raise FileFormatError(f"{including}: <include> of plain text is not supported. Include an XML file.")
    target = include.get("file") or include.get("href", "")
    file = including.parent / target.strip().replace("\\", "/")
    if not file.is_file():
        raise FileFormatError(
            f"{including}: <include> names {target!r}, which is not a local file. Give a path relative "
            "to the including file."
        )
    return file
