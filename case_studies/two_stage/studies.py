"""python -m case_studies.two_stage [answers | speed | scaling]. Times are CPU seconds on one thread."""

import argparse
import multiprocessing
import time
import warnings

import psutil
import pyomo.environ as pyo

from case_studies import power_grid
from case_studies.two_stage import problems
from pyomo_sborm import SmallSampleWarning

MEAN_LOSS = 20.0


def extensive_optimum(model: pyo.ConcreteModel) -> float:
    """The model is transformed."""
    pyo.TransformationFactory("sborm.extensive_form").apply_to(model)
    results = pyo.SolverFactory("highs").solve(model, load_solutions=False, options={"mip_rel_gap": 1e-8})
    pyo.assert_optimal_termination(results)
    return results.problem.upper_bound


def answers(first_seed: int, count: int) -> None:
    """A third of the models are solved in other units than their extensive forms."""
    errors, proven = [], 0
    for seed in range(first_seed, first_seed + count):
        unit, money = {1: (1e-6, 1e5), 4: (1e6, 1e-5)}.get(seed // 12 % 6, (1.0, 1.0))
        model = problems.build(seed, unit, money)
        ending = pyo.SolverFactory("sborm").solve(model).solver.termination_condition.value
        found, true = pyo.value(model.cost) / money, extensive_optimum(problems.build(seed))
        errors.append(abs(found - true) / abs(true or 1))
        proven += ending == "optimal"
        if ending != "optimal" or errors[-1] > 1e-5:
            print(f"seed {seed} ({model.name}): {ending}, {found:.9g} against {true:.9g}")
    print(
        f"{proven} of {count} optimal, {sum(e <= 1e-5 for e in errors)} within 1e-5, worst {max(errors):.1e}"
    )


def timed_solve(size: int, mean_loss: float | None) -> float:
    began = time.process_time()
    model = power_grid.build(size, mean_loss=mean_loss)
    results = pyo.SolverFactory("sborm").solve(model, threads=1)
    seconds, counts = time.process_time() - began, results.extra_info.counts
    print(
        f"{size:>7,} samples, {'loss of load' if mean_loss is None else 'mean loss':<12}: {seconds:.1f} s, "
        f"cost {model.cost():,.2f}, {results.solver.termination_condition.value}, peak {peak_gib():.2f} GiB, "
        f"{counts['recourse_rounds']} rounds, {counts['recourse_solves']:,} linear programs",
        flush=True,
    )
    return seconds


def solve_extensive_grid(mean_loss: float | None, replies: multiprocessing.Queue) -> None:
    replies.put(began := time.process_time())
    cost = extensive_optimum(power_grid.build(2000, mean_loss=mean_loss))
    replies.put(f"cost {cost:,.2f} after {time.process_time() - began:.1f} s")


def speed(limits: list[float | None], patience: float) -> None:
    """The extensive form has its own process, which is ended once it has had `patience` times as long."""
    context = multiprocessing.get_context("spawn")
    for mean_loss in limits:
        own, replies = timed_solve(2000, mean_loss), context.Queue()
        child = context.Process(target=solve_extensive_grid, args=(mean_loss, replies))
        child.start()
        began, clock, seconds = replies.get(), psutil.Process(child.pid), 0.0
        while child.is_alive() and replies.empty() and seconds < patience * own:
            seconds = sum(clock.cpu_times()[:2]) - began
            time.sleep(0.2)
        ending = "not finished" if replies.empty() else replies.get()
        child.terminate()
        print(f"  extensive form: {ending} at {seconds:.0f} s, {seconds / own:.1f} times as long", flush=True)


def peak_gib() -> float:
    try:
        with open("/proc/self/status", encoding="ascii") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20
    except OSError:
        return psutil.Process().memory_info().rss / 2**30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["answers", "speed", "scaling"], nargs="?", default="answers")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--limit", choices=["load", "mean", "both"], default="both")
    parser.add_argument("--patience", type=float, default=60.0)
    parser.add_argument("--sizes", type=int, nargs="+", default=[25_000, 50_000, 100_000])
    given = parser.parse_args()
    limits = {"load": [None], "mean": [MEAN_LOSS], "both": [None, MEAN_LOSS]}[given.limit]
    warnings.simplefilter("ignore", SmallSampleWarning)
    if given.study == "answers":
        answers(given.first_seed, given.count)
    elif given.study == "speed":
        speed(limits, given.patience)
    else:
        for size in given.sizes:
            for mean_loss in limits:
                timed_solve(size, mean_loss)
