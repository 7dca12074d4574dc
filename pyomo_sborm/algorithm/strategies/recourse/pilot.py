"""A problem on few of very many samples, whose design and vertices are the start for all of them.

The first rounds go to poor designs, each with a tail of other samples. On all samples those would take most
of the time and of the memory.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_sborm.algorithm.core.problem import Problem
from pyomo_sborm.algorithm.strategies.recourse.survey import Survey
from pyomo_sborm.evaluation.sampling.stored import stored_samples
from pyomo_sborm.evaluation.system import System

# A pilot has so many samples in its tail, and is worth its rounds if the whole has several times as many.
_IN_THE_TAIL, _LEAST_STRIDE = 125, 4


def with_systems(problem: Problem, systems: Mapping[int, System]) -> Problem:
    """These take the places with their keys in `all_systems`."""
    new, count = [systems.get(k, own) for k, own in enumerate(problem.all_systems)], len(problem.systems)
    epigraphs = (replace(epigraph, system=system) for epigraph, system in zip(problem.epigraphs, new[count:]))
    return replace(problem, systems=new[:count], epigraphs=tuple(epigraphs))


def pilot_of(problem: Problem, surveys: Mapping[int, Survey]) -> Problem | None:
    """None unless each system has a long tail of equally likely samples."""
    strides = {k: int(survey.tail * len(survey.values) / _IN_THE_TAIL) for k, survey in surveys.items()}
    is_plain = all(isinstance(s.weights, float) and len(s.system.function.columns) for s in surveys.values())
    if not is_plain or min(strides.values(), default=0) < _LEAST_STRIDE:
        return None
    return with_systems(problem, {k: _thinned(survey, strides[k]) for k, survey in surveys.items()})


def _thinned(survey: Survey, stride: int) -> System:
    table = np.hstack([entries for _, entries in survey.chunks(np.arange(0, len(survey.values), stride))])
    function = replace(survey.system.function, columns=np.arange(len(table)), hoisted=None)
    return System(function, stored_samples(list(enumerate(table)), None, None))
