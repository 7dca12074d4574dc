"""The value of an Open-PSA expression.

The failure models, as in the Open-PSA Model Exchange Format, with their arguments in order:

    exponential(lambda, t)        1 - exp(-lambda t)
    GLM(gamma, lambda, mu, t)     gamma exp(-r t) + (lambda / r) (1 - exp(-r t)),  r = lambda + mu
    Weibull(alpha, beta, t0, t)   1 - exp(-((t - t0) / alpha)^beta), and 0 until t0
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from xml.etree.ElementTree import Element


def _exponential(rate: float, time: float) -> float:
    if min(rate, time) < 0:
        raise ValueError
    return -math.expm1(-rate * time)


def _glm(on_demand: float, rate: float, repair_rate: float, time: float) -> float:
    if min(on_demand, rate, repair_rate) < 0 or on_demand > 1:
        raise ValueError
    settled = _exponential(rate + repair_rate, time)
    return on_demand * (1 - settled) + (rate / (rate + repair_rate) * settled if rate else 0)


def _weibull(scale: float, shape: float, shift: float, time: float) -> float:
    if min(scale, shape) <= 0 or min(shift, time) < 0:
        raise ValueError
    return -math.expm1(-((max(time - shift, 0) / scale) ** shape))


_ELEMENTARY = "acos asin atan cos cosh sin sinh tan tanh exp log log10 sqrt ceil floor"
#: Each operation, with its number of arguments. None is one or more.
OPERATIONS: dict[str, tuple[int | None, Callable[..., float]]] = {
    **{name: (1, getattr(math, name)) for name in _ELEMENTARY.split()},
    "pi": (0, lambda: math.pi),
    "neg": (1, operator.neg),
    "abs": (1, abs),
    "pow": (2, math.pow),
    # Of whole numbers, as in SCRAM.
    "mod": (2, lambda a, b: math.fmod(int(a), int(b))),
    "add": (None, lambda *terms: sum(terms)),
    "sub": (None, lambda *terms: reduce(operator.sub, terms)),
    "mul": (None, lambda *terms: math.prod(terms)),
    "div": (None, lambda *terms: reduce(operator.truediv, terms)),
    "min": (None, lambda *terms: min(terms)),
    "max": (None, lambda *terms: max(terms)),
    "mean": (None, lambda *terms: sum(terms) / len(terms)),
    "exponential": (2, _exponential),
    "GLM": (4, _glm),
    "Weibull": (4, _weibull),
}


def value_of(element: Element, arguments: list[float]) -> float:
    """The value of a constant or an operation. A `ValueError` completes the sentence "The event ..."."""
    if element.tag in ("float", "int"):
        written = element.get("value", "")
        try:
            if math.isfinite(number := float(written)):
                return number
        except ValueError:
            pass
        raise ValueError(f"has the value {written!r}. It must be a number, as in 0.01 or 1e-2")
    count, operation = OPERATIONS[element.tag]
    if len(arguments) != count and (count is not None or not arguments):
        wanted = "one or more" if count is None else count
        raise ValueError(f"gives <{element.tag}> {len(arguments)} arguments. It takes {wanted}")
    try:
        if math.isfinite(result := operation(*arguments)):
            return float(result)
    except (ValueError, ArithmeticError):
        pass
    raise ValueError(f"gives <{element.tag}> the arguments {arguments}, where it has no value. Correct them")
