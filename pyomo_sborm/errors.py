"""The package's errors and warnings."""

import sys
import warnings
from types import FrameType


class SbormError(Exception):
    """Base of every error that pyomo_sborm raises.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> try:
        ...     sborm.lognormal(10, -1)
        ... except sborm.SbormError as error:
        ...     print(type(error).__name__)
        ModelingError
    """


class ModelingError(SbormError, ValueError):
    """The model, its data or an option cannot be used as given.

    Examples:
        >>> import pyomo_sborm as sborm
        >>> try:
        ...     sborm.lognormal(10, -1)
        ... except sborm.ModelingError as error:
        ...     print(type(error).__name__)
        ModelingError
    """


class EvaluationError(SbormError, ValueError):
    """A limit state, cost or black box could not be evaluated.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> undefined = pyo.log(m.v["load"] - m.x)
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=undefined, target=0.2)
        >>> try:
        ...     m.safe.evaluate()
        ... except sborm.EvaluationError:
        ...     print("undefined on some sample")
        undefined on some sample
    """


class FileFormatError(SbormError, ValueError):
    """A file is malformed, ambiguous or uses something that is not supported.

    Examples:
        >>> from pathlib import Path
        >>> import pyomo_sborm as sborm
        >>> _ = Path("tree.xml").write_text("<opsa-mef>")
        >>> try:
        ...     sborm.read_open_psa("tree.xml")
        ... except sborm.FileFormatError as error:
        ...     print(type(error).__name__)
        FileFormatError
    """


class SubsolverError(SbormError, RuntimeError):
    """The solver of the master problems is missing or has failed.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
        >>> try:
        ...     pyo.SolverFactory("sborm").solve(m, subsolver="not_installed")
        ... except sborm.SubsolverError as error:
        ...     print(type(error).__name__)
        SubsolverError
    """


class ModelingWarning(UserWarning):
    """The model is valid, but probably not what was meant.

    Examples:
        >>> import warnings
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     m.demand = pyo.Param(initialize=m.v["load"])  # keeps only the mean
        >>> [warning.category.__name__ for warning in caught]
        ['ModelingWarning']
    """


class SmallSampleWarning(UserWarning):
    """Too few samples lie in the tail for its statistics to be trusted.

    The solver gives it when there are fewer than about 100.

    Examples:
        >>> import warnings
        >>> import pyomo.environ as pyo
        >>> import pyomo_sborm as sborm
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> m.v = sborm.RandomVector({"load": list(range(1000))})
        >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.01)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     results = pyo.SolverFactory("sborm").solve(m)
        >>> sborm.SmallSampleWarning in [warning.category for warning in caught]
        True
    """


def warn_of_slip(message: str) -> None:
    """Give a ModelingWarning at the user's line, however deep in this package and Pyomo it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and package_of(frame) in ("pyomo_sborm", "pyomo"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelingWarning, stacklevel=level)


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
