"""The paper's problems, on the samples for which their best costs are known."""

from functools import lru_cache, partial

import numpy as np
import pyomo.environ as pyo

from case_studies import cantilever, network, substation, truss

# Name: the distributions, and the model on samples of them.
PROBLEMS = {
    "cantilever": (cantilever.inputs, cantilever.build),
    "truss": (truss.inputs, truss.build),
    "substation": (substation.inputs, substation.build),
    "cantilever_truncated": (partial(cantilever.inputs, truncated=True), cantilever.build),
    "truss_non_normal": (partial(truss.inputs, non_normal=True), truss.build),
    "network": (network.inputs, partial(network.build, flat=True)),
}
# By problem and target, for `draw` at `sample_size(target)`.
BEST_KNOWN = {
    "cantilever": {1e-2: 2322.88, 1e-3: 2751.490, 1e-4: 3106.49},
    "truss": {1e-2: 27.259, 1e-3: 28.5953, 1e-4: 29.676},
    "substation": {1e-2: 33.028, 1e-3: 36.0247, 1e-4: 38.857},
    "cantilever_truncated": {1e-3: 1970.546},
    "truss_non_normal": {1e-3: 32.3299},
    "network": {1e-3: 37.3133},
}


def sample_size(target: float) -> int:
    """The paper's rule: a coefficient of variation of 0.05."""
    return round((1 - target) / (target * 0.05**2))


def draw(inputs: dict, size: int, seed: int = 1) -> dict[str, np.ndarray]:
    """Samples of each distribution in turn, by inversion from one generator."""
    rng = np.random.default_rng(seed)
    return {name: law.ppf(rng.random(size)) for name, law in inputs.items()}


@lru_cache(maxsize=1)
def samples(name: str, size: int) -> dict[str, np.ndarray]:
    return draw(PROBLEMS[name][0](), size)


def model(name: str, target: float = 1e-3, size: int | None = None) -> pyo.ConcreteModel:
    """A fresh model. Its variables have no values, so a solve starts from the midpoint."""
    return PROBLEMS[name][1](samples(name, size or sample_size(target)), target)
