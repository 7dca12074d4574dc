"""The benchmark's cases. Each makes its data, its Pyomo model, and its own check of a design."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from case_studies import cantilever, network, portfolio, substation, truss
from case_studies.benchmark import numpy_form
from case_studies.benchmark.case import Case
from case_studies.benchmark.hosts import idle_constraint_case, power_flow_case
from case_studies.paper.problems import draw
from case_studies.rare import exact
from pyomo_sborm import BufferedReliabilityConstraint, RandomVector, gumbel, lognormal

TARGET, SIZE = 1e-3, 399_600


def from_the_paper(study, problem: Callable, size: int = SIZE, target: float = TARGET, **form) -> Case:
    samples, plain = draw(study.inputs(), size), problem()
    return Case(
        samples,
        partial(study.build, samples, target, **form),
        lambda x: plain.superquantile(x, samples, target),
        lambda x: plain.prices @ x,
        {"SLSQP": partial(plain.slsqp, samples, target)},
    )


def portfolio_case(assets: int, size: int = 100_000) -> Case:
    returns = portfolio.scenarios(assets, size)
    table, means = returns.to_numpy(), returns.mean().to_numpy()

    def superquantile(x):
        return np.sort(-(table @ x))[-round(size * portfolio.TAIL) :].mean() - portfolio.LOSS_LIMIT

    def with_cvqp(tightening=1.0):
        import cvqp
        from scipy import sparse

        rows = sparse.vstack([np.ones((1, assets)), sparse.eye(assets)], format="csr")
        lower, upper = np.append(1.0, np.zeros(assets)), np.ones(assets + 1)
        usual = cvqp.Settings()
        settings = cvqp.Settings(abstol=usual.abstol / tightening, reltol=usual.reltol / tightening)
        return cvqp.solve(
            None,
            -means,
            -table,
            rows,
            lower,
            upper,
            1 - portfolio.TAIL,
            portfolio.LOSS_LIMIT,
            settings=settings,
        ).x

    rivals = {"CVQP": with_cvqp, "CVQP, tight": partial(with_cvqp, 100)}
    samples = dict(enumerate(table.T))
    return Case(samples, partial(portfolio.build, returns), superquantile, lambda x: means @ x, rivals)


def members_case(members: int, cut_set_count: int) -> Case:
    """Members of five sizes under one load, in random cut-sets of three. These do not factor."""
    rng = np.random.default_rng(0)
    triples = [
        tuple(three)
        for three in np.concatenate(
            [rng.permutation(members)[: members // 3 * 3] for _ in range(cut_set_count)]
        )
        .reshape(-1, 3)[:cut_set_count]
        .tolist()
    ]
    used = sorted(set(itertools.chain(*triples)))
    samples = draw({"load": stats.norm(1, 0.1)} | dict.fromkeys(used, stats.norm(1, 0.1)), 100_000)

    def build():
        m = pyo.ConcreteModel()
        m.size = pyo.Var(range(5), bounds=(0.5, 3))
        m.cost = pyo.Objective(expr=sum(m.size.values()))
        m.v = RandomVector(samples)
        states = {q: m.v["load"] - m.size[q % 5] * m.v[q] for q in used}
        m.safe = BufferedReliabilityConstraint(limit_states=states, cut_sets=triples, target=4e-3)
        return m

    def system(x, v):
        return numpy_form.worst_cut_set({q: v["load"] - x[q % 5] * v[q] for q in used}, triples)

    plain = numpy_form.NumpyProblem(np.full(5, 0.5), np.full(5, 3.0), np.ones(5), system)
    return Case(samples, build, lambda x: plain.superquantile(x, samples, 4e-3), np.sum, {})


def rare_event_case(size: int | None = 400_000_000, target: float = 1e-6) -> Case:
    """An exponential load against a capacity. The check is the closed form: it shows the sampling error."""

    def build():
        m = pyo.ConcreteModel()
        m.capacity = pyo.Var(bounds=(1, 30))
        m.cost = pyo.Objective(expr=m.capacity)
        m.v = RandomVector({"load": stats.expon()}, size=size)
        m.safe = BufferedReliabilityConstraint(
            limit_states={"overload": m.v["load"] - m.capacity}, target=target
        )
        return m

    return Case({}, build, lambda x: 1 - math.log(target) - x[0], np.sum, {})


def rare_testing_case(study, truth: Callable, target: float) -> Case:
    """On adaptive samples. The check is exact, so it too shows the sampling error."""
    parts = truth()
    return Case(
        {}, partial(study.build, study.inputs(), target), lambda x: parts.superquantile(x, target), np.sum, {}
    )


def ten_inputs_case(size: int = 20_000_000, target: float = 1e-5) -> Case:
    """Five lognormal and five Gumbel loads on one capacity. No separate check is made."""

    def build():
        m = pyo.ConcreteModel()
        m.capacity = pyo.Var(bounds=(10, 30))
        m.cost = pyo.Objective(expr=m.capacity)
        m.v = RandomVector(dict(enumerate([lognormal(1, 0.2), gumbel(1, 0.2)] * 5)), size=size)
        overload = sum(m.v[load] for load in m.v) - m.capacity
        m.safe = BufferedReliabilityConstraint(limit_states={"overload": overload}, target=target)
        return m

    def generator_alone():
        generator, block = np.random.Generator(np.random.SFC64(0)), np.empty(50_000)
        for _ in range(5 * size // len(block)):
            generator.standard_normal(out=block)
            generator.standard_exponential(out=block)
        return np.array([np.nan])

    return Case({}, build, lambda x: np.nan, np.sum, {"generator alone": generator_alone})


def large_host_case(products: int = 10_000, regions: int = 20, size: int = 100_000) -> Case:
    """A sparse covering LP. In each region, five of its variables must also cover a random demand."""
    rng = np.random.default_rng(0)
    prices, needs = rng.uniform(1, 2, products), rng.uniform(1, 3, products)
    neighbours = (
        np.arange(products)[:, None] + np.cumsum(rng.integers(1, 12, (products, 4)), axis=1)
    ) % products
    rates, suppliers = rng.uniform(0.2, 1, (products, 4)), rng.choice(products, (regions, 5), replace=False)
    laws = {(r, "demand"): stats.gumbel_r(10, 1) for r in range(regions)}
    samples = draw(laws | {(r, k): stats.uniform(0.6, 0.4) for r in range(regions) for k in range(5)}, size)

    def build(reliable=True):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(products), bounds=(0, 20))
        m.cost = pyo.Objective(expr=sum(price * m.x[i] for i, price in enumerate(prices.tolist())))

        @m.Constraint(range(products))
        def covered(m, i):
            return (
                sum(rate * m.x[j] for rate, j in zip(rates[i].tolist(), neighbours[i].tolist())) >= needs[i]
            )

        def shortfall(m, r):
            return [m.v[r, "demand"] - sum(m.v[r, k] * m.x[j] for k, j in enumerate(suppliers[r].tolist()))]

        if reliable:
            m.v = RandomVector(samples)
            m.safe = BufferedReliabilityConstraint(range(regions), limit_states=shortfall, target=4e-3)
        return m

    def superquantile(x):
        supplies = [sum(samples[r, k] * x[j] for k, j in enumerate(suppliers[r])) for r in range(regions)]
        return max(
            np.sort(samples[r, "demand"] - supplies[r])[-round(size * 4e-3) :].mean() for r in range(regions)
        )

    host = build(reliable=False)

    def host_alone():
        pyo.SolverFactory("highs").solve(host)
        return np.array([variable.value for variable in host.x.values()])

    return Case(samples, build, superquantile, lambda x: prices @ x, {"host alone": host_alone})


# Name: how to make it, and what to run besides sborm.
CASES = {
    "cantilever": (partial(from_the_paper, cantilever, numpy_form.cantilever_problem), ["SLSQP"]),
    "truss": (partial(from_the_paper, truss, numpy_form.truss_problem), ["SLSQP"]),
    "substation": (
        partial(from_the_paper, substation, numpy_form.substation_problem),
        ["SLSQP", "sborm on one thread", "sborm on Dask"],
    ),
    "network": (partial(from_the_paper, network, numpy_form.network_problem), ["SLSQP"]),
    "network-flat": (partial(from_the_paper, network, numpy_form.network_problem, flat=True), []),
    "portfolio-small": (partial(portfolio_case, 50, 5_000), ["extensive form", "CVQP"]),
    "portfolio": (partial(portfolio_case, 200), ["CVQP", "CVQP, tight", "extensive form"]),
    "portfolio-2000": (partial(portfolio_case, 2000), ["CVQP"]),
    "substation-10x-samples": (
        partial(from_the_paper, substation, numpy_form.substation_problem, 10 * SIZE),
        [],
    ),
    "members": (partial(members_case, 50, 200), []),
    "members-10x-limit-states": (partial(members_case, 500, 200), []),
    "members-10x-cut-sets": (partial(members_case, 50, 2000), []),
    "large-host": (large_host_case, ["host alone"]),
    **{f"power-flow-{seed}": (partial(power_flow_case, 118, seed), ["row generation"]) for seed in (1, 2, 3)},
    "power-flow-300-buses": (partial(power_flow_case, 300, 1), ["row generation"]),
    **{f"idle-{count}": (partial(idle_constraint_case, count), ["Ipopt alone"]) for count in (10, 30, 100)},
    "ten-inputs": (ten_inputs_case, ["sborm on one thread", "generator alone"]),
    "rare-event": (rare_event_case, ["sborm on one thread", "sborm on Dask"]),
    "rare-event-adaptive": (partial(rare_event_case, None), []),
    "substation-1e-8": (partial(rare_testing_case, substation, exact.substation_parts, 1e-8), []),
    "network-1e-6": (partial(rare_testing_case, network, exact.network_parts, 1e-6), []),
}
