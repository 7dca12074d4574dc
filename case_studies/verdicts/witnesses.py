"""Looks for designs that refute a verdict. Each is verified on the problem itself before it is returned."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from case_studies.verdicts.branch import Branch
from case_studies.verdicts.problem import Problem

#: Stands in for wide and absent bounds. Designs that matter are about ten in size.
REACH = 1e3
# The length of a local step, and the distance within which members or pieces tie, as shares of a variable.
_STEP, _TIE = 0.1, 1e-7
_MOST_STEPS, _TIE_TRIALS, _MOST_NODES = 6, 16, 400


class Witnesses:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._rng = problem, np.random.default_rng(0)
        self._branches: dict[tuple, Branch] = {}
        self._lower, self._upper = np.maximum(problem.lower, -REACH), np.minimum(problem.upper, REACH)

    def anywhere(self, cutoff: float, near: np.ndarray | None = None) -> np.ndarray | None:
        """A design cheaper than `cutoff`. For a convex problem it is the optimum within `REACH`."""
        p = self._problem
        starts = [p.anchor if near is None else near.clip(self._lower, self._upper)]
        if not p.is_convex:
            lower, upper = np.maximum(p.lower, -10), np.minimum(p.upper, 10)
            starts += [p.anchor, *self._rng.uniform(lower, upper, (3, p.size))]
        best = self._verified(p.anchor, cutoff)
        for start in starts:
            found = self._branch_and_bound(start, cutoff if best is None else p.cost_at(best))
            best = best if found is None else found
        return best

    def downhill(self, x: np.ndarray, cutoff: float) -> np.ndarray | None:
        """A design cheaper than `cutoff`, to which a descent leads from `x` with the integers held."""
        p = self._problem
        # A step that gains under a hundredth of what is needed has only used up the solver's margin.
        least_gain = (p.cost_at(x) - cutoff) / 100
        for _ in range(_MOST_STEPS):
            steps = (self._step(branch, x, p.cost_at(x) - least_gain) for branch in self._tied_branches(x))
            x = min((step for step in steps if step is not None), key=p.cost_at, default=None)
            if x is None or p.cost_at(x) < cutoff:
                return x
        return None

    def next_door(self, x: np.ndarray, cutoff: float) -> np.ndarray | None:
        """A design cheaper than `cutoff` that differs from `x` by one in an integer, or by one choice."""
        p = self._problem
        for moved in self._neighbors(x):
            lower, upper = np.where(p.integer, moved, self._lower), np.where(p.integer, moved, self._upper)
            found = self._verified(self._branch(moved).minimize(lower, upper, moved, cutoff), cutoff)
            if found is not None:
                return found
        return None

    def floor(self) -> float | None:
        """The least cost of a convex piecewise-linear problem's relaxation, if `REACH` plays no part."""
        p = self._problem
        if p.curves or not p.is_convex:
            return None
        x = self._branch(p.anchor).minimize(self._lower, self._upper, p.anchor)
        return p.cost_at(x) if x is not None and np.abs(x).max() < REACH / 2 else None

    def _verified(self, x: np.ndarray | None, cutoff: float) -> np.ndarray | None:
        p = self._problem
        return x if x is not None and p.cost_at(x) < cutoff and p.violation(x) is None else None

    def _branch(self, x: np.ndarray) -> Branch:
        branch = Branch(self._problem, x)
        return self._branches.setdefault(branch.key, branch)

    def _tied_branches(self, x: np.ndarray) -> list[Branch]:
        trials = _TIE_TRIALS if self._problem.has_branches else 0
        nudges = _TIE * self._sizes(x) * self._rng.uniform(-1, 1, (trials, len(x)))
        return list(dict.fromkeys(self._branch(at) for at in [x, *(x + nudges)]))

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(1, np.abs(x)) * ~self._problem.integer

    def _within(self, branch: Branch, x: np.ndarray, radius: float, cutoff: float) -> np.ndarray | None:
        p, reach = self._problem, radius * self._sizes(x)
        # SLSQP would not leave a saddle or a maximum if it started there.
        start = x if p.has_convex_curves else x + reach * self._rng.uniform(-0.3, 0.3, len(x))
        found = branch.minimize(np.maximum(p.lower, x - reach), np.minimum(p.upper, x + reach), start, cutoff)
        return self._verified(found, cutoff)

    def _step(self, branch: Branch, x: np.ndarray, cutoff: float) -> np.ndarray | None:
        """On a convex branch the straight way to a cheaper design descends.

        On others a ridge may lie between, so the gain must show in a tiny box, and grow with the box.
        """
        p, found = self._problem, self._within(branch, x, _STEP, cutoff)
        if found is None or p.has_convex_curves:
            return found
        cost, gain, best = p.cost_at(x), 0.0, None
        for radius in _STEP / 3.0 ** np.arange(5, -1, -1):
            found = self._within(branch, x, radius, cost - 1.2 * gain)
            if found is None:
                break
            best, gain = found, cost - p.cost_at(found)
        return self._verified(best, cutoff)

    def _neighbors(self, x: np.ndarray) -> Iterator[np.ndarray]:
        p = self._problem
        for i, change in product(np.flatnonzero(p.integer), (-1, 1)):
            moved = x.copy()
            if i in p.catalogue:
                moved[p.catalogue] = 0
            moved[i] = x[i] + change
            if p.lower[i] <= moved[i] <= p.upper[i] and (i not in p.catalogue or change > 0):
                yield moved

    def _branch_and_bound(self, start: np.ndarray, cutoff: float) -> np.ndarray | None:
        p, branch, best = self._problem, self._branch(start), None
        # Binaries are listed, so that no big-M is ever relaxed.
        is_binary, nodes = p.integer & (p.lower == 0) & (p.upper == 1), []
        for values in product((0, 1), repeat=is_binary.sum()):
            lower, upper = self._lower.copy(), self._upper.copy()
            lower[is_binary] = upper[is_binary] = values
            nodes.append((lower, upper))
        for _ in range(_MOST_NODES):
            if not nodes:
                break
            lower, upper = nodes.pop()
            x = branch.minimize(lower, upper, start, cutoff)
            if x is None:
                continue
            fractions = np.abs(x - x.round()) * p.integer
            if fractions.max() > 1e-11:
                i, below, above = fractions.argmax(), upper.copy(), lower.copy()
                below[i], above[i] = np.floor(x[i]), np.ceil(x[i])
                nodes += [(lower, below), (above, upper)][:: 1 if x[i] % 1 > 0.5 else -1]
            elif (x := self._verified(np.where(p.integer, x.round(), x), cutoff)) is not None:
                best, cutoff = x, p.cost_at(x)
        return best
