import os

import pyomo.environ as pyo
import pytest

from case_studies.conventional.published import unlike_tails
from pyomo_sborm import SbormError
from tests.evaluation.remote import executors
from tests.evaluation.remote.executors import data, model, solved
from tests.two_stage import cost_with_a_rare_vertex

distributed = pytest.importorskip("distributed")
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def client():
    with distributed.Client(n_workers=2, threads_per_worker=1, set_as_default=False, **LOOPBACK) as client:
        yield client


def test_local_threads_and_dask_give_the_same_bits(client):
    client.run(executors.watch_draws)
    design, info = solved(model(), executor=client)
    assert design == solved(model(), threads=1)[0] == solved(model(), threads=3)[0]

    drawn = list(client.run(executors.draws).values())
    assert info.counts["sweeps"] >= 2
    assert all(blocks and len(blocks) == len(set(blocks)) for blocks in drawn)
    assert not any(client.run(executors.stores).values())


def test_starts_on_dask(client):
    def table(executor):
        return solved(model(data(50_000), target=0.01), starts=3, executor=executor)[1].starts

    assert table(client).drop(columns="seconds").equals(table(None).drop(columns="seconds"))


@pytest.mark.parametrize("starts", [1, 2])
def test_a_conventional_target_on_dask(client, starts):
    def design(executor):
        m = unlike_tails(100_000)
        pyo.assert_optimal_termination(pyo.SolverFactory("sborm").solve(m, starts=starts, executor=executor))
        return [x.value for x in m.x.values()]

    assert design(client) == design(None)


def test_the_loss_of_a_worker_changes_nothing(client, tmp_path):
    solver, died = os.getpid(), tmp_path / "died"

    def frame(x, v):
        if x[0] != 4 and os.getpid() != solver:  # past the first sweep
            try:
                died.mkdir()
                os._exit(1)
            except FileExistsError:
                pass
        return v["a"] * v["b"] / x[0] - x[1]

    before = set(client.nthreads())
    design = solved(model(data(200_000), frame), executor=client)[0]
    assert died.exists() and len(before - set(client.nthreads())) == 1
    assert design == solved(model(data(200_000), frame))[0]


@pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")
def test_recourse_has_the_same_answer(client):
    assert cost_with_a_rare_vertex(executor=client) == cost_with_a_rare_vertex(threads=1)


def test_a_closed_client_is_named(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        pass
    with pytest.raises(SbormError, match="client is closed"):
        solved(model(), executor=other)
