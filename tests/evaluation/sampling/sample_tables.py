"""Builds and reads whole tables of samples."""

import numpy as np

from pyomo_sborm.evaluation.sampling.sample_source import sample_source


def source_of(source, size=None, seed=None, weights=None, ratios=None, correlation=None, sampling="random"):
    return sample_source(source, size, seed, weights, ratios, correlation, sampling)


def samples_of(source, size=None, name="v", **options):
    return source_of(source, size, **options).samples(name, size)


def table(samples):
    return samples.read(0, samples.size, np.arange(samples.width))


def probabilities(samples):
    return samples.weights(0, samples.size)
