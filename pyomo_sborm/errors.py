"""The package's errors and warnings."""


class SbormError(Exception):
    """Base of every error that pyomo_sborm raises."""


class ModelingError(SbormError, ValueError):
    """The model, its data or an option cannot be used as given."""


class EvaluationError(SbormError, ValueError):
    """A limit state, cost or black box could not be evaluated."""


class FileFormatError(SbormError, ValueError):
    """A file is malformed, ambiguous or uses something that is not supported."""


class SubsolverError(SbormError, RuntimeError):
    """The solver of the master problems is missing or has failed."""


class SmallSampleWarning(UserWarning):
    """Too few samples lie in the tail for its statistics to be trusted."""
