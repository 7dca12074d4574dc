"""Lets the bounds of a recourse block's variables hold design variables, which Pyomo's Var refuses."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.var import AbstractScalarVar, IndexedVar, ScalarVar, VarData, VarList
from pyomo.core.pyomoobject import PyomoObject

from pyomo_sborm.modeling.walking import current_value


def _has_variables(bound: Any) -> bool:
    return isinstance(bound, PyomoObject) and bound.is_numeric_type() and bound.is_potentially_variable()


class RecourseVarData(VarData):
    """Its numeric bounds, which `pprint` shows, leave out those that depend on the design."""

    __slots__ = ()

    def _process_bound(self, val: Any, bound_type: str) -> Any:
        return val if _has_variables(val) else super()._process_bound(val, bound_type)

    def set_value(self, val: Any, skip_validation: bool = False) -> None:
        super().set_value(val, skip_validation or _has_variables(self._lb) or _has_variables(self._ub))

    def _numeric_bounds(self) -> tuple[Any, Any]:
        ends = []
        for given, limit, tighter in zip((self._lb, self._ub), self.domain.bounds(), (max, min)):
            values = [limit, None if given is None or _has_variables(given) else current_value(given)]
            ends.append(tighter((v for v in values if v is not None and abs(v) < float("inf")), default=None))
        return ends[0], ends[1]

    bounds = property(_numeric_bounds, VarData.bounds.fset)
    lb = property(lambda self: self.bounds[0], VarData.lb.fset)
    ub = property(lambda self: self.bounds[1], VarData.ub.fset)


class ScalarRecourseVar(ScalarVar, RecourseVarData):
    pass


def allow_design_in_bounds(component: Any) -> None:
    """For a Var that is about to be constructed. Anything else is left as it is."""
    if type(component) is AbstractScalarVar:
        component.__class__ = ScalarRecourseVar
    elif type(component) in (IndexedVar, VarList) and not component.is_constructed():
        component._ComponentDataClass = RecourseVarData
