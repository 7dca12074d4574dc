"""Notices where Pyomo takes a random entry's mean in place of the entry.

Pyomo evaluates what it stores in a Param or a variable, and what it returns as a numeric bound. Only a plain
number is left then, so the slip has to be seen as it happens, from who is asking. `pyo.value(entry)` in the
user's own code asks for the mean, and is no slip.
"""

from __future__ import annotations

from types import FrameType
from typing import Any

from pyomo.core.base.param import Param
from pyomo.core.base.var import VarData
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.errors import package_of, warn_of_slip

_NUMERIC_BOUNDS = ("lb", "ub", "bounds")


def notice_reading(entry: Any, frame: FrameType | None) -> None:
    """`frame` is that of the caller who evaluates the entry."""
    outermost = None
    while frame is not None and package_of(frame) == "pyomo":
        name, outermost = frame.f_code.co_name, frame
        if name == "_setitem_when_not_present" and isinstance(holder := frame.f_locals.get("self"), Param):
            return _warn_once(entry, holder, "Param '{}' holds", "the entry itself, or an Expression,")
        if name == "set_value" and isinstance(holder := frame.f_locals.get("self"), VarData):
            if not isinstance(frame.f_locals.get("val"), PyomoObject):
                return None  # it is checking a number against its bounds
            if holder.fixed:
                return _warn_once(entry, holder, "Variable '{}' is fixed at", "the entry itself")
            if (vector := entry.parent_component()) is not None:
                vector._starts |= {holder.parent_component().name}  # a start is sound, unless it gets fixed
            return None
        frame = frame.f_back
    is_from_user = frame is not None and package_of(frame) != "pyomo_sborm"
    if is_from_user and outermost is not None and outermost.f_code.co_name in _NUMERIC_BOUNDS:
        subject = f"The .{outermost.f_code.co_name} of '{{}}' gives"
        _warn_once(entry, outermost.f_locals["self"], subject, "the inequality or Constraint itself")
    return None


def frozen_message(subject: str, entry: Any, remedy: str) -> str:
    return (
        f"{subject} a number computed from the mean of the random entry '{entry.name}', so limit states that "
        f"use it ignore that randomness. Use {remedy} in limit_states. If the mean is meant, write "
        f"pyo.value({entry.name})."
    )


def _warn_once(entry: Any, holder: Any, subject: str, remedy: str) -> None:
    """Once for all members of an indexed component."""
    vector, name = entry.parent_component(), holder.parent_component().name
    if vector is not None and name not in vector._frozen_in:
        warn_of_slip(frozen_message(subject.replace("{}", name), entry, remedy))
        vector._frozen_in |= {name}
