"""The model that stores no gradients equals the one that stores them all."""

from dataclasses import replace

import numpy as np
import pytest

from pyomo_sborm.algorithm.core.linearization import Linearization
from pyomo_sborm.algorithm.subproblem.convex_model import ConvexModel
from pyomo_sborm.algorithm.subproblem.series_model import SeriesModel, is_long_series, model_of
from pyomo_sborm.evaluation.programs.raised_program import RaisedProgram
from pyomo_sborm.evaluation.programs.scaled_program import ScaledProgram
from tests.algorithm.subproblem.test_cutting_planes import search_of
from tests.algorithm.supplies import supplies
from tests.algorithm.truth import Case, superquantile

RNG = np.random.default_rng(0)
SAMPLES = dict(enumerate(RNG.normal(1, 0.3, (40, 300))))
MIXES = RNG.uniform(-1, 1, (60, 4))


def limit_states(x, v, f):
    """The load's sum is too long to be expanded, so the program has several steps."""
    load = sum(x[k % 3] * v[k] for k in range(40)) / 40
    return [
        a * load + b * v[q % 40] * x[0] * x[1] + c * v[0] ** 2 / x[2] + d
        for q, (a, b, c, d) in enumerate(MIXES)
    ]


CASE = Case([(0.5, 2)] * 3, lambda x, f: sum(x), limit_states, SAMPLES, target=0.1, start=[1, 1.2, 0.8])


@pytest.fixture(scope="module")
def started():
    return search_of(CASE)


def linearized(started, wrap=lambda program: program):
    search, point = started
    pool, function = search.pools[0], search.pools[0].function
    pool.function = replace(function, program=wrap(function.program))
    own = Linearization(pool, pool.read(point.x), point.x, np.arange(300), point.host)
    pool.function = function
    return own


@pytest.mark.parametrize(
    "wrap",
    [
        lambda program: program,
        lambda program: RaisedProgram(program, 0.3),
        lambda program: RaisedProgram(program, MIXES[:, :1]),
        lambda program: ScaledProgram(program, np.linspace(1, 3, 60)),
    ],
)
def test_cuts_and_curvature_are_those_of_the_plain_model(started, wrap):
    own = linearized(started, wrap)
    model, plain = model_of(own), ConvexModel(own)
    assert type(model) is SeriesModel
    for x in np.random.default_rng(1).uniform(-3, 3, (30, 3)):
        ours, theirs = model.cut(x), plain.cut(x)
        assert ours.tail.superquantile == pytest.approx(theirs.tail.superquantile, abs=1e-12)
        assert ours.subgradient == pytest.approx(theirs.subgradient, abs=1e-12)
    assert model.hessian(None).values == pytest.approx(plain.hessian(None).values)
    errors = np.array([1e-3, 0, 2e-3])
    assert np.allclose(model.raised(errors).pieces_at(x), plain.raised(errors).pieces_at(x))


def test_no_gradient_is_computed_for_a_sample_nor_a_value_for_a_limit_state_out_of_reach():
    far = replace(CASE, limit_states=lambda x, v, f: [v[q % 40] - x[0] - q for q in range(60)])
    model = search_of(far)[0].local_model(search_of(far)[1]).models[0]
    assert "jacobian" not in vars(model.linearization) and len(model.at_center.pieces.values) < 30


def test_a_limit_state_of_narrow_range_is_found_behind_many_of_wide_range():
    def states(x, v, f):
        return [*(v[1] - q - x[0] for q in range(30)), 5 + v[0] - x[1]]

    samples = {0: SAMPLES[0], 1: np.append(100.0, np.zeros(299))}
    search, point = search_of(replace(CASE, limit_states=states, samples=samples))
    true = superquantile(np.max(states([1, 1.2], samples, np), axis=0), 0.1)
    assert search.local_model(point).models[0].at_center.tail.superquantile == pytest.approx(true)


def test_a_corrected_model_is_exact_at_the_trial(started):
    x = np.array([1.4, 0.7, 1.1])
    corrected = model_of(linearized(started)).corrected(x, None, 1e9, np.ones(3))
    true = superquantile(np.max(limit_states(x, SAMPLES, np), axis=0), 0.1)
    assert corrected.cut(x).tail.superquantile == pytest.approx(true)


def test_a_program_that_its_matrices_do_not_describe_gets_the_plain_model(started):
    def shifted(program):
        raised = RaisedProgram(program, 1e-6)
        raised.value_matrix = program.value_matrix
        return raised

    assert type(model_of(linearized(started, shifted))) is ConvexModel


@pytest.mark.parametrize(
    ("case", "is_long"),
    [
        (supplies(4, 12, 50), True),
        (supplies(4, 6, 50), False),
        (supplies(20, 12, 50), False),
        (replace(supplies(4, 12, 50), cut_sets=[(0, 1), *((q,) for q in range(2, 12))]), False),
        (replace(CASE, limit_states=lambda x, v, f: [f.exp(v[q] * x[0]) - 9 for q in range(12)]), False),
    ],
)
def test_which_systems_are_long_series(case, is_long):
    assert is_long_series(search_of(case)[0].pools[0].function) == is_long
