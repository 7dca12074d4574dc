"""The text of `help(solver)`. Its options come from the solver's configuration."""

from __future__ import annotations

import textwrap
from typing import Any

_TEXT = """`SolverFactory("sborm")`: finds the cheapest design that meets the model's reliability constraints.

It minimizes or maximizes the model's objective subject to its ordinary constraints and, on the samples,
superquantile <= 0 for each BufferedReliabilityConstraint and quantile <= 0 for each ReliabilityConstraint.
With the latter, parallel gates or nonlinear functions, the optimum is local.
Only a design that meets every constraint is loaded.

Give options as keywords to the factory or to `solve(model)`. The factory of `pyomo.environ` also takes
`options={{...}}` and `logfile=` in `solve`.

Args:
{options}

Examples:
    >>> import pyomo.environ as pyo
    >>> import pyomo_sborm as sborm
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 2000), initialize=950)
    >>> m.cost = pyo.Objective(expr=m.x)
    >>> m.v = sborm.RandomVector({{"load": list(range(1000))}})
    >>> m.safe = sborm.BufferedReliabilityConstraint(limit_states=m.v["load"] - m.x, target=0.2)
    >>> results = pyo.SolverFactory("sborm").solve(m, time_limit=60)
    >>> pyo.assert_optimal_termination(results)
    >>> round(m.x.value, 1)  # the mean of the worst 200 loads
    899.5
"""

_NO_EFFECT = "Accepted as one of Pyomo's standard options. It has no effect."
# Pyomo's descriptions of its standard options speak of files and executables, which sborm has none of.
_STANDARD = {
    "tee": "Print the log: True, a stream or a logger.",
    "load_solutions": "Load the design into the variables.",
    "raise_exception_on_nonoptimal_result": "Raise an error unless the search converged. With the factory "
    "of `pyomo.environ` it acts only when it is passed to `solve`.",
    "threads": "How many threads sweep the samples. None means all cores.",
    "time_limit": "Seconds. It is checked between master problems and between parts of a sweep.",
    "solver_options": "Any of these options, as a mapping.",
    "working_dir": _NO_EFFECT,
    "symbolic_solver_labels": _NO_EFFECT,
    "timer": _NO_EFFECT,
}


def solver_help(config: Any) -> str:
    entries = []
    for name in config:
        option = config.get(name)
        text = _STANDARD.get(name, option._description)
        if text != _NO_EFFECT and isinstance(default := option.value(), (bool, int, float, str)):
            text += f" Default: {default!r}."
        entries.append(
            textwrap.fill(f"{name}: {text}", 100, initial_indent=" " * 4, subsequent_indent=" " * 8)
        )
    return _TEXT.format(options="\n".join(entries))
