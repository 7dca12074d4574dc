"""Small problems written once for Pyomo and for NumPy, and their optima by other means."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

from pyomo_sborm import BufferedReliabilityConstraint, RandomVector


def superquantile(values, target):
    """By sorting, with the boundary sample counted in part."""
    worst_first = np.sort(values)[::-1]
    return float(
        np.clip(len(values) * target - np.arange(len(values)), 0, 1) @ worst_first / (len(values) * target)
    )


def solve(model, **options):
    results = pyo.SolverFactory("sborm").solve(model, **options)
    pyo.assert_optimal_termination(results)
    return results


def draws(size=5000, seed=0, **laws):
    rng = np.random.default_rng(seed)
    return {name: law.rvs(size, random_state=rng) for name, law in laws.items()}


@dataclass
class Case:
    """The functions take the design as a list, and `f`, which is numpy or pyomo.environ."""

    bounds: list
    cost: Callable
    limit_states: Callable
    samples: dict
    cut_sets: list | None = None
    target: float = 0.02
    rows: Callable = lambda x, f: []
    equations: Callable = lambda x, f: []
    integers: tuple = ()
    start: list = field(default_factory=list)

    def build(self, variable_unit=1.0, cost_unit=1.0, limit_state_unit=1.0):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.bounds)))
        for i, bounds in enumerate(self.bounds):
            m.x[i].bounds = [None if bound is None else bound * variable_unit for bound in bounds]
            m.x[i].domain = pyo.Integers if i in self.integers else pyo.Reals
        for variable, value in zip(m.x.values(), self.start):
            variable.value = value * variable_unit
        x = [variable / variable_unit for variable in m.x.values()]
        m.cost = pyo.Objective(expr=cost_unit * self.cost(x, pyo))
        m.rows = pyo.ConstraintList()
        for row in [
            *(body <= 0 for body in self.rows(x, pyo)),
            *(body == 0 for body in self.equations(x, pyo)),
        ]:
            m.rows.add(row)
        m.v = RandomVector(self.samples)
        m.safe = BufferedReliabilityConstraint(
            limit_states=[limit_state_unit * g for g in self.limit_states(x, m.v, pyo)],
            cut_sets=self.cut_sets,
            target=self.target,
        )
        return m

    def risk(self, x):
        states = np.array(np.broadcast_arrays(*self.limit_states(list(x), self.samples, np)))
        cut_sets = self.cut_sets or [(q,) for q in range(len(states))]
        return superquantile(np.max([states[list(cut)].min(axis=0) for cut in cut_sets], axis=0), self.target)

    def is_feasible(self, x, slack=0.0):
        rows = [*self.rows(x, np), *np.abs(self.equations(x, np))]
        return max(rows, default=0) <= 1e-6 and self.risk(x) <= slack

    def slsqp(self, starts):
        """The least cost that SciPy finds from these starts."""
        constraints = [
            {"type": "ineq", "fun": lambda x: [-self.risk(x), *(-row for row in self.rows(x, np))]}
        ]
        if self.equations(starts[0], np):
            constraints.append({"type": "eq", "fun": lambda x: self.equations(x, np)})
        found = [
            minimize(self.cost, start, (np,), "SLSQP", bounds=self.bounds, constraints=constraints, tol=1e-10)
            for start in starts
        ]
        return min(result.fun for result in found if self.is_feasible(result.x, 1e-6))

    def enumerated(self):
        """The least cost over all whole designs."""
        designs = itertools.product(*(range(lower, upper + 1) for lower, upper in self.bounds))
        return next(
            self.cost(x, np) for x in sorted(designs, key=lambda x: self.cost(x, np)) if self.is_feasible(x)
        )


def design(model, unit=1.0):
    return np.array([variable.value for variable in model.x.values()]) / unit
