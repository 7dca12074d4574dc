"""Finds the correlations of a Gaussian copula that give its marginals a stated Pearson correlation.

Write each standardized marginal as f(Z) = sum_k a_k h_k(Z), in the orthonormal Hermite polynomials of
a standard normal Z. By Mehler's formula, normals with correlation rho give two marginals the
correlation sum_k a_k b_k rho^k, which rises with rho. Bisection finds the rho that gives the stated one.
This is the Nataf model.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_sborm.arrays import Floats
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.marginals import LARGEST_SCORE, Marginal
from pyomo_sborm.evaluation.sampling.samples import pieces

# An even grid, unlike Gauss-Hermite nodes, also resolves the steps of discrete marginals.
_GRID_POINTS = 8192
_MOST_TERMS = 128
_PAIRS_AT_ONCE = 4096
_BISECTIONS = 44
_ROUNDING = 1e-9


def copula_correlation(wanted: Floats, marginals: Sequence[Marginal], names: Sequence[Any]) -> Floats:
    if all(marginal.is_normal for marginal in marginals):
        return wanted
    scores = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, _GRID_POINTS)
    masses = np.exp(-(scores**2) / 2)
    masses /= masses.sum()
    values = np.array(
        [_standardized(marginal, name, scores, masses) for marginal, name in zip(marginals, names)]
    )
    weighted = values * masses
    lowest, highest = weighted @ values[:, ::-1].T, weighted @ values.T
    if (unattainable := (wanted < lowest - _ROUNDING) | (wanted > highest + _ROUNDING)).any():
        i, j = np.argwhere(unattainable)[0]
        raise ModelingError(
            f"the distributions of {names[i]!r} and {names[j]!r} cannot have a Pearson correlation of "
            f"{wanted[i, j]:g}. Choose one between {lowest[i, j]:.4g} and {highest[i, j]:.4g}."
        )
    coefficients = _hermite_coefficients(weighted, scores)
    adjusted = np.eye(len(wanted))
    rows, columns = np.nonzero(np.triu(wanted, 1))
    for start, stop in pieces(0, len(rows), _PAIRS_AT_ONCE):
        i, j = rows[start:stop], columns[start:stop]
        signs = np.sign(wanted[i, j])
        # Reflecting one marginal turns a negative correlation into a positive one.
        terms = coefficients[:, i] * coefficients[:, j] * signs ** np.arange(len(coefficients))[:, None]
        extremes = np.where(signs > 0, highest[i, j], -lowest[i, j])
        adjusted[i, j] = adjusted[j, i] = signs * _solve(terms, extremes, abs(wanted[i, j]))
    return adjusted


def _standardized(marginal: Marginal, name: Any, scores: Floats, masses: Floats) -> Floats:
    std = marginal.std()
    if 0 < std < np.inf:
        with np.errstate(all="ignore"):
            values = marginal.at_scores(scores)
            values -= values @ masses
            std_on_grid = np.sqrt(values**2 @ masses)
        if abs(std_on_grid / std - 1) < 0.02:
            return values / std_on_grid
    raise ModelingError(
        f"{name!r} has no Pearson correlation: its variance is zero, infinite or too far out in the tails to "
        "compute. Leave it out of correlation=, or use a multivariate distribution."
    )


def _hermite_coefficients(weighted: Floats, scores: Floats) -> Floats:
    """A row for each degree from 1, as far as any matters, and a column for each marginal."""
    polynomials = [np.ones_like(scores), scores]
    for k in range(1, _MOST_TERMS):
        polynomials.append((scores * polynomials[k] - np.sqrt(k) * polynomials[k - 1]) / np.sqrt(k + 1))
    coefficients = np.array(polynomials[1:]) @ weighted.T
    return coefficients[: np.flatnonzero(abs(coefficients).max(axis=1) > 1e-6)[-1] + 1]


def _solve(terms: Floats, extremes: Floats, wanted: Floats) -> Floats:
    """For each column of `terms`, the rho in [0, 1] at which its series reaches `wanted`."""
    # One steep term stands for those cut off, and makes the series exact at rho = 1.
    remainders = extremes - terms.sum(axis=0)
    rho, step = np.full(len(wanted), 0.5), 0.25
    for _ in range(_BISECTIONS):
        series = rho * np.polynomial.polynomial.polyval(rho, terms, tensor=False)
        rho += np.where(series + remainders * rho ** (3 * len(terms)) < wanted, step, -step)
        step /= 2
    return np.where(wanted >= extremes - _ROUNDING, 1.0, rho)
