"""The convex model of a series system with many limit states, each a sum of products.

With f[n] the features of sample n, followed by a one, the linearized limit state q is

    g[q, n](x) = C[q](x) f[n],   C[q](x) = C[q](c) + sum over i of (x[i] - c[i]) dC[q]/dx[i].

So no gradient is stored for any sample, and the mean of g[q] over some samples is g[q] at their mean.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sborm.algorithm.core.linearization import Linearization
from pyomo_sborm.algorithm.subproblem.convex_model import OVERCORRECTION, STEEP, Binding, ConvexModel, Cut
from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.statistics.tail import tail_of
from pyomo_sborm.evaluation.system import SystemFunction

# With fewer, a gradient for each piece is cheap, and plain cuts need few rounds.
_FEWEST_LIMIT_STATES = 10
# So many limit states are computed first, for a level below which the others do not matter.
_PILOT = 16
_PROBED, _ROUNDING = 8, 1e-12
# BLAS does about this many dense multiplications in the time of one sparse one.
_DENSE_ADVANTAGE = 12


def is_long_series(function: SystemFunction) -> bool:
    circuit = function.circuit
    return bool(
        circuit.is_series
        and circuit.leaf_count >= _FEWEST_LIMIT_STATES
        # A few limit states of many variables each are smooth, which suits Newton's method better.
        and len(function.program.jacobian_pattern.outputs) <= circuit.leaf_count**2
        and function.program.is_affine_in_features
        and not function.program.boxes
        and circuit.safeguards(np.zeros((circuit.leaf_count, 1))).all()
    )


def model_of(linearization: Linearization, bias: Floats | None = None) -> ConvexModel:
    if is_long_series(linearization.function):
        program, x = linearization.function.program, linearization.center
        levels, slopes = program.value_matrix(x), program.slope_matrix(x)
        if np.isfinite(slopes.data).all() and _gives_the_leaves(levels, linearization):
            return SeriesModel(linearization, levels, slopes)
    return ConvexModel(linearization, bias)


def _gives_the_leaves(levels: Any, linearization: Linearization) -> bool:
    """A program may change its outputs in a way that its matrices do not know of."""
    probed = linearization.features[:, :_PROBED]
    features = np.vstack([probed, np.ones(probed.shape[1])])
    errors = np.abs(levels @ features - linearization.leaves[:, :_PROBED])
    return bool((errors <= _ROUNDING * (abs(levels) @ np.abs(features))).all())


class Table(NamedTuple):
    """The limit states that can reach the tail at some design, with a row of values for each."""

    limit_states: Ints
    values: Floats

    def leaders(self, samples: Ints) -> Ints:
        """The largest limit state of each of these samples."""
        return self.limit_states[self.values.take(samples, 1).argmax(axis=0)]


class SeriesModel(ConvexModel):
    """Piece n * (number of limit states) + q is the limit state q on sample n.

    Arrays with an entry for each piece are made only for callers that write or read them all. In a cut,
    `worst` has no margins, and may be too low outside the tail.
    """

    def __init__(self, linearization: Linearization, levels: Any, slopes: Any) -> None:
        """`levels` is C at the center, and `slopes` has a row for each entry of the Jacobian's pattern."""
        self.linearization = linearization
        self.variables = linearization.variables
        self.origin = linearization.center[self.variables]
        self.count, size = linearization.leaves.shape
        self.piece_count, self.used = self.count * size, np.arange(self.count)
        self.firsts = self.count * np.arange(size)
        self.features = np.vstack([linearization.features, np.ones(size)])
        least, greatest = self.features.min(axis=1), self.features.max(axis=1)
        self._middle, self._spread = (least + greatest) / 2, (greatest - least) / 2
        pattern = linearization.function.program.jacobian_pattern
        self._levels, self._slopes = levels, slopes
        self._places = np.searchsorted(self.variables, pattern.variables)
        self._entries = np.searchsorted(pattern.outputs, np.arange(self.count + 1))
        #: Of the `variables`. Each cut is raised by what they could change it.
        self.errors = np.zeros(len(self.variables))
        self.at_center = self.cut(linearization.center)

    def raised(self, errors: Floats) -> SeriesModel:
        model = self._copy()
        model.errors = errors[self.variables]
        return model

    def corrected(self, x: Floats, leaves: Floats, unit: float, scales: Floats) -> SeriesModel:
        errors = self.linearization.function.program.value_matrix(x) - self._coefficients(x)
        has_risen = errors @ self.features.mean(axis=1) > 0
        sizes = abs(self._slopes) @ np.abs(self.features).mean(axis=1)
        reach = self._by_limit_state(scales[self.variables][self._places]) @ sizes
        factors = np.where(reach > STEEP * unit, OVERCORRECTION * has_risen, 1.0)
        model = self._copy()
        model._levels = sparse.csr_array(self._levels + errors.multiply(factors[:, None]))
        model.at_center = model.cut(self.linearization.center)
        return model

    def cut(self, x: Floats) -> Cut:
        table, worst = self._table_at(x)
        tail = tail_of(worst, self.linearization.weights, self.linearization.target)
        leaders = table.leaders(tail.samples)
        used, sums = self.sums(leaders, tail.samples, tail.shares)
        _, places, slopes = self.slopes(used, sums)
        critical = tail.samples * self.count + leaders
        subgradient = np.bincount(places, slopes, len(self.variables))
        tail = tail._replace(superquantile=tail.superquantile + float(np.abs(subgradient) @ self.errors))
        return Cut(table, worst, tail, critical, subgradient)

    def margin_of(self, cut: Cut) -> float:
        return float(np.abs(cut.subgradient) @ self.errors)

    def without_margins(self, cut: Cut) -> float:
        return cut.tail.superquantile - self.margin_of(cut)

    def deciding_swings(self, steps: Floats) -> Floats:
        return self.swings(steps)  # they only measure ties between a gate's members, and there is no choice

    def sums(self, labels: Ints, samples: Ints, weights: Floats) -> tuple[Ints, Floats]:
        """The distinct labels, and for each a row with the weighted sum of its samples' features."""
        order = np.argsort(labels, kind="stable")
        firsts = np.flatnonzero(np.diff(labels[order], prepend=-1))
        terms = self.features.take(samples[order], 1) * weights[order]
        return labels[order[firsts]], np.add.reduceat(terms, firsts, axis=1).T

    def levels(self, limit_states: Ints, features: Floats) -> Floats:
        """At the center, without margins: each of these limit states on its own row of `features`."""
        return _row_products(self._levels, limit_states, features, np.arange(len(features)))

    def slopes(self, limit_states: Ints, features: Floats) -> tuple[Ints, Ints, Floats]:
        """Their gradients, as entries: which of them, which place in `variables`, and the value."""
        owners, entries = _spans(self._entries, limit_states)
        return owners, self._places[entries], _row_products(self._slopes, entries, features, owners)

    def hessian_features(self, binding: Binding | None) -> tuple[Ints, Floats, Floats]:
        if binding is not None:
            return super().hessian_features(binding)
        samples, leaders = np.divmod(self.at_center.critical, self.count)
        return leaders, self.linearization.features.take(samples, 1), self.at_center.tail.shares

    @cached_property
    def samples(self) -> Ints:  # type: ignore[override]
        return np.arange(len(self.firsts)).repeat(self.count)

    @cached_property
    def limit_states(self) -> Ints:  # type: ignore[override]
        return np.tile(self.used, len(self.firsts))

    @cached_property
    def margins(self) -> Floats:  # type: ignore[override]
        return abs(self.gradients) @ self.errors

    @cached_property
    def values(self) -> Floats:
        return (self._levels @ self.features).T.ravel() + self.margins

    @cached_property
    def gradients(self) -> Any:
        return self.linearization.gradients(self.limit_states, self.samples)

    def _copy(self) -> SeriesModel:
        model = copy.copy(self)
        for name in ("values", "margins"):
            vars(model).pop(name, None)
        return model

    def _by_limit_state(self, values: Floats) -> Any:
        """The matrix that sums the entries of each limit state's gradient, times these `values`."""
        return sparse.csr_array((values, np.arange(len(values)), self._entries), (self.count, len(values)))

    def _coefficients(self, x: Floats) -> Any:
        return (
            self._levels
            + self._by_limit_state((x[self.variables] - self.origin)[self._places]) @ self._slopes
        )

    def _table_at(self, x: Floats) -> tuple[Table, Floats]:
        """Leaves out the limit states that the features' ranges keep below the quantile."""
        matrix = self._coefficients(x)
        if np.prod(matrix.shape) <= _DENSE_ADVANTAGE * matrix.nnz:
            matrix = matrix.toarray()
        ceilings = matrix @ self._middle + abs(matrix) @ self._spread
        live = np.sort(np.argsort(-ceilings)[:_PILOT])
        values = matrix[live] @ self.features
        worst = values.max(axis=0)
        is_live = ceilings >= tail_of(worst, self.linearization.weights, self.linearization.target).quantile
        is_live[live] = True
        if is_live.sum() > len(live):
            live = np.flatnonzero(is_live)
            values = matrix[live] @ self.features
            worst = values.max(axis=0)
        return Table(live, values), worst


def _spans(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The entries of these rows of a compressed matrix: which of `rows` each is in, and its position."""
    lengths = starts[rows + 1] - starts[rows]
    owners = np.arange(len(rows)).repeat(lengths)
    return owners, np.arange(len(owners)) + (starts[rows] - np.cumsum(lengths) + lengths)[owners]


def _row_products(matrix: Any, rows: Ints, features: Floats, partners: Ints) -> Floats:
    """Each of these rows of the matrix times its partner, a row of `features`."""
    owners, entries = _spans(matrix.indptr, rows)
    return np.bincount(
        owners, matrix.data[entries] * features[partners[owners], matrix.indices[entries]], len(rows)
    )
