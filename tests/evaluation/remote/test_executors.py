import errno
import os
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    EvaluationError,
    ModelingError,
    RandomVector,
    SbormError,
)
from pyomo_sborm.algorithm.core.limits import Limits
from pyomo_sborm.evaluation.remote import adapters, remote_runner
from pyomo_sborm.evaluation.remote.object_store import ObjectStore
from pyomo_sborm.evaluation.sampling.stored import stored_samples
from tests.evaluation.remote import executors
from tests.evaluation.remote.executors import SIZE, Metered, data, model, processes, solved

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
DATA_BYTES = 16 * SIZE
KINDS = {
    "threads": lambda: ThreadPoolExecutor(3),
    "fork": processes,
    "spawn": lambda: processes("spawn", 1),
    "remote": lambda: processes(initializer=executors.move_to_another_machine),
}


@pytest.fixture(autouse=True)
def leaves_no_files(monkeypatch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not list(folder.glob("sborm-*"))


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    path = tmp_path_factory.mktemp("samples") / "samples.npy"
    np.save(path, np.array(list(data().values())))
    return dict(zip("ab", np.load(path, mmap_mode="r")))


@pytest.fixture(scope="module")
def local_design():
    return solved(model(), threads=1)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_every_executor_gives_the_same_bits(kind, local_design):
    with KINDS[kind]() as executor:
        assert solved(model(), executor=executor)[0] == local_design
        assert executor.submit(abs, -1).result() == 1


@pytest.mark.parametrize("kind", ["threads", "fork", "remote"])
def test_starts_on_workers_equal_local_ones(kind):
    def table(executor):
        m = model(data(80_000), weights=np.linspace(1, 2, 80_000), target=0.01)
        design, info = solved(m, starts=3, executor=executor)
        return design, info.counts, info.starts.drop(columns="seconds")

    with KINDS[kind]() as executor:
        here, there = table(None), table(executor)
    assert here[:2] == there[:2]
    pd.testing.assert_frame_equal(here[2], there[2], check_exact=True)


@pytest.mark.parametrize("source", ["memory", "file"])
@pytest.mark.parametrize("starts", [1, 3])
def test_data_travels_once_or_not_at_all(source, starts, mapped):
    samples = mapped if source == "file" else data()
    expected = solved(model(samples), starts=starts)[0]
    for initializer, copies in ((None, 0), (executors.move_to_another_machine, 1)):
        with processes(count=1, initializer=initializer) as pool:
            design, info = solved(model(samples), starts=starts, executor=(executor := Metered(pool)))
        assert design == expected and info.counts["sweeps"] >= 2
        assert sum(executor.sent) / DATA_BYTES == pytest.approx(copies, abs=0.25)


def test_drawn_samples_too_large_for_the_solve_are_kept_on_a_worker(monkeypatch, local_design):
    monkeypatch.setattr("pyomo_sborm.evaluation.sampling.drawn._LARGEST_CACHE_BYTES", 0)
    for allowance, is_kept in ((DATA_BYTES, True), (DATA_BYTES // 2, False)):
        monkeypatch.setattr(adapters, "_ALLOWANCE_BYTES", allowance)
        with processes(count=1, initializer=executors.watch_draws) as executor:
            assert solved(model(), executor=executor)[0] == local_design
            blocks = executor.submit(executors.draws).result()
        # Whichever segment reaches the worker first is kept.
        assert blocks.count(blocks[0]) == 1 and (len(blocks) == len(set(blocks))) == is_kept


def test_a_large_file_that_workers_cannot_see(monkeypatch, mapped):
    monkeypatch.setattr(adapters, "_ALLOWANCE_BYTES", DATA_BYTES // 4)
    with KINDS["remote"]() as executor:
        assert solved(model(mapped), executor=executor)[0] == solved(model(mapped))[0]
        with pytest.raises(ModelingError, match="same path on every worker"):
            solved(model(mapped), executor=executor, starts=2)


def test_data_is_sent_if_the_temporary_folder_is_full(monkeypatch):
    write = ObjectStore._write

    def no_room(store, name, parts):
        if parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(store, name, parts)

    monkeypatch.setattr(ObjectStore, "_write", no_room)
    with processes() as executor:
        assert solved(model(data()), executor=executor)[0] == solved(model(data()))[0]


def test_a_confidence_on_held_out_data():
    def design(executor):
        return solved(model(data(200_000), target=0.01), confidence=0.9, starts=2, executor=executor)[0]

    with KINDS["remote"]() as executor:
        assert design(executor) == design(None)


@pytest.mark.parametrize("initializer", [None, executors.move_to_another_machine])
def test_workers_hold_nothing_afterwards(initializer):
    with processes(count=1, initializer=initializer) as executor:
        with closing(remote_runner(executor, lambda: None)) as runner:
            list(
                runner.sweep(lambda s, a, b: s.read(a, b, [0]).sum(), stored_samples([*data().items()]), True)
            )
            assert executor.submit(executors.stores).result() == 1
        for _ in range(500):
            if not executor.submit(executors.stores).result():
                break
            time.sleep(0.02)
        assert executor.submit(executors.stores).result() == 0


@pytest.mark.parametrize(("size", "starts"), [(2000, 1), (2000, 2), (SIZE, 1)])
def test_black_boxes_run_only_on_the_workers_and_are_counted(size, starts, tmp_path):
    factor, log = stats.Normal(mu=1, sigma=0.1), tmp_path / "calls"

    def frame(x, v):
        with open(log, "a") as file:
            file.write(f"{os.getpid()} {len(v['a'])}\n")
        return factor.mean() * v["a"] * v["b"] / x[0] - x[1]

    def design(executor):
        return solved(
            model(size=size, function=frame, target=max(1e-3, 200 / size)), starts=starts, executor=executor
        )

    expected = design(None)[0]
    log.unlink()
    with processes() as executor:
        found, info = design(executor)
    workers, sizes = np.loadtxt(log, int).T
    assert found == expected
    assert os.getpid() not in workers and len(set(workers)) == 2
    assert info.counts["black_box_function_calls"] == len(sizes)
    assert info.counts["black_box_function_samples"] == sizes.sum()


@pytest.mark.parametrize("kind", ["threads", "fork"])
@pytest.mark.parametrize("starts", [1, 2])
def test_errors_arrive_with_their_names(kind, starts):
    with KINDS[kind]() as executor:
        with pytest.raises(EvaluationError, match="black box 'frame' raised KeyError"):
            solved(model(function=lambda x, v: v["c"]), executor=executor, starts=starts)
        with pytest.raises(EvaluationError, match="Limit state 3 of 'safe' is nan on sample 0"):
            solved(model(function=lambda x, v: np.nan * v["a"]), executor=executor, starts=starts)


def test_a_black_box_that_cannot_be_pickled():
    lock = threading.Lock()
    with processes() as executor, pytest.raises(ModelingError, match="Black box 'frame' cannot be sent"):
        solved(model(function=lambda x, v: v["a"] + lock.locked()), executor=executor)


def test_a_broken_or_closed_executor_is_named():
    m = model(function=executors.die)
    with processes() as executor, pytest.raises(SbormError, match=r"executor.*failed.*BrokenProcessPool"):
        solved(m, executor=executor)
    with ThreadPoolExecutor() as executor:
        pass
    with pytest.raises(SbormError, match=r"ThreadPoolExecutor.*shut down"):
        solved(m, executor=executor)
    assert m.x[0].value == 4


def test_an_interrupt_cancels_waiting_tasks():
    gate = threading.Event()

    def interrupt():
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        pool.submit(gate.wait, 30)
        executor = Metered(pool)
        with closing(remote_runner(executor, interrupt)) as runner, pytest.raises(KeyboardInterrupt):
            list(runner.sweep(lambda *_: None, stored_samples([*data().items()]), True))
        gate.set()
    assert executor.futures and all(future.cancelled() for future in executor.futures)


def test_an_interrupt_stops_searches_that_are_running(monkeypatch, tmp_path):
    began = tmp_path / "began"

    def endless(job, start):
        began.touch()
        for _ in range(3000):
            job.limits.check_time()
            time.sleep(0.01)
        (tmp_path / "never stopped").touch()

    def interrupt(limits, seconds):
        if began.exists():
            raise KeyboardInterrupt

    monkeypatch.setattr("pyomo_sborm.algorithm.driver.search_from", endless)
    monkeypatch.setattr(Limits, "is_overdue", interrupt)
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            solved(model(), executor=(executor := Metered(pool)), starts=50)
        wait(executor.futures)
    assert len(executor.futures) < 10 and not (tmp_path / "never stopped").exists()


@pytest.mark.parametrize("starts", [1, 3])
def test_a_time_limit_ends_the_wait_for_a_busy_executor(starts):
    gate = threading.Event()
    with ThreadPoolExecutor(1) as executor:
        executor.submit(gate.wait, 30)
        results = pyo.SolverFactory("sborm").solve(model(), executor=executor, starts=starts, time_limit=0.1)
        gate.set()
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit


def test_a_worker_forked_after_highs_has_used_threads():
    def design(executor):
        rates = np.random.default_rng(0).uniform(1, 2, (3, 12))
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(12), domain=pyo.Integers, bounds=(0, 3))
        cost, first, second = (pyo.sum_product(dict(enumerate(row)), m.x) for row in rates)
        m.cost, m.row = pyo.Objective(expr=cost), pyo.Constraint(expr=first >= 11.3)
        m.v = RandomVector({"load": stats.norm(8, 2)}, size=2000)
        m.safe = BufferedReliabilityConstraint(limit_states={1: m.v["load"] - second}, target=0.1)
        return solved(m, starts=2, executor=executor, subsolver_options={"threads": 2}, time_limit=20)[0]

    def after_a_local_solve():
        expected = design(None)
        with processes() as executor:
            assert design(executor) == expected

    with ThreadPoolExecutor(1) as thread:  # HiGHS fixes its thread count once for each calling thread
        thread.submit(after_a_local_solve).result()
