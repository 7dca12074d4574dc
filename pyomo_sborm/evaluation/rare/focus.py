"""Samples for evaluating any design, whose probability may be far from its target."""

from __future__ import annotations

from contextlib import closing

from pyomo_sborm.arrays import Floats
from pyomo_sborm.evaluation.evaluation import LEAST_SHARE_FOLLOWED, evaluate
from pyomo_sborm.evaluation.rare.sampler import Sampler
from pyomo_sborm.evaluation.runner import Runner
from pyomo_sborm.evaluation.sampling.adaptive import AdaptiveSamples
from pyomo_sborm.evaluation.system import System, SystemFunction

# Samples for one probability serve as well for those within this factor.
_NEAR = 2.5
_MOST_MOVES = 4


def samples_for_evaluation(
    sampler: Sampler, function: SystemFunction, x: Floats, target: float, is_buffered: bool
) -> AdaptiveSamples:
    """They cover the tail at the target, and that at the design's own probability."""
    with closing(Runner()) as runner:
        focus = target
        for move in range(_MOST_MOVES):
            sampler.adapt(x, focus, is_buffered)
            samples = sampler.draw()
            found = evaluate(System(function, samples), x, target, runner, 0.95, "model", is_buffered)
            former, focus = focus, min(max(found.probability, LEAST_SHARE_FOLLOWED * target), 0.5)
            if former / _NEAR <= focus <= former * _NEAR:
                break
            if move == 0:
                sampler.hold()
    return samples
