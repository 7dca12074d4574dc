"""The solver's options."""

from __future__ import annotations

import dataclasses
import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

from pyomo.common.config import Bool, ConfigValue, In
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.opt.base.solvers import OptSolver

from pyomo_sborm.algorithm.core.settings import Settings
from pyomo_sborm.algorithm.driver import Resources
from pyomo_sborm.algorithm.masters.dialects import DIALECTS, spelled
from pyomo_sborm.algorithm.methods import METHODS
from pyomo_sborm.errors import ModelingError


def number(
    least: float, most: float = math.inf, *, whole: bool = False, inclusive: bool = False
) -> Callable[[Any], Any]:
    """A domain of numbers strictly between the two. `whole` or `inclusive` admits `least` too."""

    def checked(given: Any) -> float:
        value = math.nan
        if isinstance(given, (Real, str)) and not isinstance(given, bool):
            with suppress(ValueError):
                value = float(given)
        if not (least < value < most or ((whole or inclusive) and value == least)) or (whole and value % 1):
            lower = f"{least:g} or more" if whole or inclusive else f"above {least:g}"
            upper = f" and below {most:g}" if most < math.inf else ""
            raise ValueError(f"it must be a {'whole ' if whole else ''}number {lower}{upper}")
        return int(value) if whole else value

    return checked


def _seconds(given: Any) -> float:
    return math.inf if given == math.inf else number(0, inclusive=True)(given)


def _solver(given: Any) -> Any:
    if not isinstance(given, str) and not callable(getattr(given, "solve", None)):
        raise ValueError("it must be the name of a Pyomo solver, or a solver object")
    return given


def _executor(given: Any) -> Any:
    if not callable(getattr(given, "submit", None)):
        raise ValueError("it must be a dask.distributed.Client or a concurrent.futures executor")
    return given


# Name: domain, description. The defaults are those of Settings and the methods' parameters, else None.
_OPTIONS: dict[str, tuple[Any, str]] = {
    "method": (In(list(METHODS)), "How each step is found."),
    "subsolver": (_solver, "The Pyomo solver, or its name, for the master problems."),
    "subsolver_options": (dict, "Options for the subsolver."),
    "executor": (_executor, "A Dask client or concurrent.futures executor for sweeps and starts."),
    "iteration_limit": (number(0, whole=True), "The most iterations from one start."),
    "rel_gap": (
        number(0, inclusive=True),
        "With integers, stop once the cost is within this share of its bound. None means 1e-6, or "
        "the gap of another subsolver.",
    ),
    "abs_gap": (number(0, inclusive=True), "With integers, stop once the cost is within this of its bound."),
    "active_ratio": (
        number(1, inclusive=True),
        "The samples that are linearized, as a multiple of the tail (omega). For linear limit states in "
        "series, or with integers, the default method uses its whole pool, and this only sizes the pool.",
    ),
    "starts": (number(1, whole=True), "How many starts to search from."),
    "seed": (number(0, whole=True), "Of the starts, and of the samples that validate a confidence."),
    "confidence": (number(0.5, 1, inclusive=True), "With which each true probability is to meet its target."),
    "cost_tolerance": (number(0, 1), "Stop when a step would gain less than this share of the cost."),
    "explore": (Bool, "Look beyond the first local optimum for a cheaper one."),
    "proximal_weight": (number(0), "The first weight of the proximal term (lambda)."),
    "initial_penalty": (number(0), "The first penalty (theta)."),
    "max_penalty": (number(0), "The largest penalty (theta max)."),
    "descent_fraction": (
        number(0, 1),
        "The share of the predicted decrease that makes a step serious (kappa).",
    ),
    "step_tolerance": (number(0), "Stop when the squared length of a step is below this (tol)."),
    "polish": (
        Bool,
        "Go on with the default method where the bundle method has stopped short of an optimum.",
    ),
}
# Pyomo's own domains for these let NaN, zero threads or a fraction of a thread through.
_STRICTER = {"threads": number(1, whole=True), "time_limit": _seconds}
_DEFAULTS = {
    field.name: field.default
    for kind in (Settings, *(method.parameters for method in METHODS.values()))
    for field in dataclasses.fields(kind)
    if field.name in _OPTIONS and field.default is not dataclasses.MISSING
}


class SbormConfig(SolverConfig):
    """Pyomo's standard solver options and those of sborm."""

    def __init__(
        self,
        description: str | None = None,
        doc: str | None = None,
        implicit: bool = False,
        implicit_domain: Any = None,
        visibility: int = 0,
    ) -> None:
        super().__init__(description, doc, implicit, implicit_domain, visibility)
        for name, (domain, text) in _OPTIONS.items():
            self.declare(name, ConfigValue(default=_DEFAULTS.get(name), domain=domain, description=text))


def apply_options(config: Any, options: Mapping[str, Any], owner: str, others: Sequence[str] = ()) -> Any:
    """Set the options in `config`, with errors that name the option and what it takes."""
    for name, value in options.items():
        if name not in config:
            known = sorted([*config, *others])
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean '{close[0]}'? " if close else ""
            raise ModelingError(f"{owner} has no option '{name}'. {hint}Its options are {', '.join(known)}.")
        try:
            if value is None:
                config.get(name).reset()
            else:
                config[name] = _STRICTER[name](value) if name in _STRICTER else value
        except ValueError as error:
            cause = str(error).splitlines()[-1].strip()
            raise ModelingError(f"{owner}'s option '{name}' cannot be {value!r}: {cause}.") from None
    return config


def as_options(options: Any) -> dict[str, Any]:
    """From a mapping or a 'name=value' string, with the legacy interface's `timelimit` renamed."""
    if isinstance(options, str):
        options = OptSolver._options_string_to_dict(options)
    if options is not None and not hasattr(options, "items"):
        raise ModelingError(f"sborm's options must be a mapping or a 'name=value' string, not {options!r}.")
    found = {} if options is None else dict(options.items())
    if (seconds := found.pop("timelimit", None)) is not None:
        found["time_limit"] = seconds
    return found


def configured(base: Any, keywords: Mapping[str, Any]) -> Any:
    """A copy of `base` with the keywords applied. `solver_options` holds the same options as they do."""
    keywords = as_options(keywords)
    nested = as_options(base.solver_options.value()) | as_options(keywords.pop("solver_options", None))
    return apply_options(base(), nested | keywords, "sborm")


def settings_of(config: Any) -> tuple[Settings, Resources]:
    for method_name, method in METHODS.items():
        for name in (*(field.name for field in dataclasses.fields(method.parameters)), *method.own_options):
            if method_name != config.method and name in config and config[name] != _DEFAULTS.get(name):
                raise ModelingError(
                    f"sborm's option '{name}' applies only to method='{method_name}'. "
                    "Remove it, or choose that method."
                )
    if config.max_penalty < config.initial_penalty:
        raise ModelingError("sborm's option 'max_penalty' is below 'initial_penalty'. Raise it.")
    settings = _filled(Settings, config, parameters=_parameters(config))
    gaps = {name: _gap(settings, name) for name in ("rel_gap", "abs_gap")}
    return dataclasses.replace(settings, **gaps), _filled(Resources, config)


def _gap(settings: Settings, name: str) -> Any:
    """A subsolver's own option for a gap means the same as ours."""
    options, gap = settings.subsolver_options, getattr(settings, name)
    for own in spelled(options, sum((getattr(dialect, name) for dialect in DIALECTS.values()), ())):
        try:
            value = number(0, inclusive=True)(options[own])
        except ValueError as error:
            raise ModelingError(f"subsolver_options: {own} cannot be {options[own]!r}: {error}.") from None
        if gap not in (None, value):
            raise ModelingError(
                f"{name}={gap:g} and the subsolver's option {own}={value:g} differ. Give one."
            )
        gap = value
    return gap


def _parameters(config: Any) -> Any:
    return _filled(METHODS[config.method].parameters, config)


def _filled(kind: Any, config: Any, **others: Any) -> Any:
    values = {field.name: config[field.name] for field in dataclasses.fields(kind) if field.name in config}
    return kind(**{name: value for name, value in values.items() if value is not None}, **others)
