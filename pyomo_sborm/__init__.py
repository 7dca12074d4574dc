"""Reliability-based optimization in Pyomo. Importing this registers the solver and the transformations."""

import pyomo.environ  # noqa: F401

import pyomo_sborm.plugins  # noqa: F401
from pyomo_sborm import plots
from pyomo_sborm.analysis.explanation import explain
from pyomo_sborm.analysis.frontier import frontier
from pyomo_sborm.errors import (
    EvaluationError,
    FileFormatError,
    ModelingError,
    ModelingWarning,
    SbormError,
    SmallSampleWarning,
    SubsolverError,
)
from pyomo_sborm.evaluation.sampling.distributions import gumbel, lognormal, weibull
from pyomo_sborm.io.cut_sets.reader import read_cut_sets
from pyomo_sborm.io.open_psa.probabilities import read_open_psa_probabilities
from pyomo_sborm.io.open_psa.reader import read_open_psa
from pyomo_sborm.io.samples.reader import read_samples
from pyomo_sborm.modeling.black_box import black_box
from pyomo_sborm.modeling.constraint import BufferedReliabilityConstraint
from pyomo_sborm.modeling.conventional_constraint import ReliabilityConstraint
from pyomo_sborm.modeling.extremes import maximum, minimum
from pyomo_sborm.modeling.random_vector import RandomVector
from pyomo_sborm.modeling.recourse import Recourse
from pyomo_sborm.modeling.risk_measures import expectation, superquantile
from pyomo_sborm.system.gates import all_of, any_of, at_least
from pyomo_sborm.system.network import disconnected
from pyomo_sborm.version import __version__

__all__ = [
    "BufferedReliabilityConstraint",
    "EvaluationError",
    "FileFormatError",
    "ModelingError",
    "ModelingWarning",
    "RandomVector",
    "Recourse",
    "ReliabilityConstraint",
    "SbormError",
    "SmallSampleWarning",
    "SubsolverError",
    "__version__",
    "all_of",
    "any_of",
    "at_least",
    "black_box",
    "disconnected",
    "expectation",
    "explain",
    "frontier",
    "gumbel",
    "lognormal",
    "maximum",
    "minimum",
    "plots",
    "read_cut_sets",
    "read_open_psa",
    "read_open_psa_probabilities",
    "read_samples",
    "superquantile",
    "weibull",
]
