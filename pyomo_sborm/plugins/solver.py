"""SolverFactory('sborm'), in both of Pyomo's solver interfaces."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.block import Block, BlockData
from pyomo.opt import SolverFactory as LegacySolverFactory

from pyomo_sborm.algorithm import driver
from pyomo_sborm.algorithm.core.outcome import Ending
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.cloning import standing_alone
from pyomo_sborm.modeling.shared_state import keeping_variables_fresh
from pyomo_sborm.plugins.config import SbormConfig, as_options, configured, settings_of
from pyomo_sborm.plugins.results import legacy_results, new_results
from pyomo_sborm.plugins.solver_help import solver_help
from pyomo_sborm.version import __version__

_DOC = "Reliability-based optimization with buffered or conventional failure probabilities (S-BORM)"


@SolverFactory.register("sborm", doc=_DOC)
class SbormSolver(SolverBase):
    CONFIG = SbormConfig()
    __doc__ = solver_help(CONFIG)

    def __init__(self, **options: Any) -> None:
        super().__init__(name=options.pop("name", "sborm"))
        self.config: Any = configured(self.config, options)

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def solve(self, model: Any, **options: Any) -> Any:
        """Solve a model or one block of it. `help(solver)` lists the options, with an example."""
        config = configured(self.config, options)
        report = _run(model, config)
        if config.raise_exception_on_nonoptimal_result:
            _raise_unless_converged(report)
        results = new_results(report, model)
        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        if config.load_solutions and report.outcome.feasible:
            with _loading_all_or_nothing(report):
                results.solution_loader.load_solution()
        return results


def _run(model: Any, config: Any) -> driver.Report:
    def write(text: str) -> None:
        for stream in config.tee:
            stream.write(text)
            stream.flush()

    if not isinstance(model, BlockData):
        kind = "an indexed block" if isinstance(model, Block) else f"a {type(model).__name__}"
        raise ModelingError(f"sborm solves a Pyomo model or one block of it, from pyomo.environ, not {kind}.")
    with standing_alone(model), keeping_variables_fresh(model.model()):
        report = driver.solve(model, *settings_of(config), write if config.tee else None)
    if report.outcome.feasible and report.outcome.x is not None:
        variables, x = report.translation.host.variables, report.outcome.x.tolist()
        for constraint in report.translation.constraints:
            constraint.component._optimized_at = [(variables[i], x[i]) for i in constraint.variables]
            constraint.component._fitted_samples = constraint.fitted_samples
    return report


@contextmanager
def _loading_all_or_nothing(report: driver.Report) -> Iterator[None]:
    """Ctrl-C must not leave a mixture of the start and the design."""
    before = [(variable, variable.value, variable.stale) for variable in report.translation.host.variables]
    try:
        yield
    except BaseException:
        for variable, value, _ in before:
            variable.set_value(value, skip_validation=True)
        for variable, _, stale in before:
            variable.stale = stale
        raise


def _raise_unless_converged(report: driver.Report) -> None:
    if report.outcome.ending is not Ending.CONVERGED:
        error = NoOptimalSolutionError()
        error.args = (f"{report.message} Set raise_exception_on_nonoptimal_result=False to get results.",)
        raise error


class LegacySbormSolver(LegacySolverWrapper, SbormSolver):
    # Pyomo's own wrapper refuses new keywords, lets options leak and drops results, so this has its own.
    __doc__ = solver_help(SbormSolver.CONFIG)

    def __init__(self, solver_io: str | None = None, **options: Any) -> None:
        super().__init__(**options)  # Pyomo 6.9.2 refuses the solver_io=None that its own command passes

    def solve(self, model: Any, **keywords: Any) -> Any:
        """Solve a model or one block of it. `help(solver)` lists the options, with an example."""
        options = as_options(keywords.pop("options", None)) | as_options(keywords.pop("options_string", None))
        options |= as_options(keywords)
        # The variables' values are always the start, and there are no files to keep or to label.
        for moot in ("warmstart", "keepfiles", "file_determinism", "solver_io", "suffixes", "report_timing"):
            options.pop(moot, None)
        with ExitStack() as stack:
            logfile = options.pop("logfile", None)
            config = configured(self.config, options)
            if logfile is not None:
                config.tee = [*config.tee, stack.enter_context(open(logfile, "w", encoding="utf-8"))]
            report = _run(model, config)
        if options.get("raise_exception_on_nonoptimal_result"):
            _raise_unless_converged(report)
        with _loading_all_or_nothing(report):
            return legacy_results(report, model, config.load_solutions)

    def set_options(self, options: Any) -> None:
        for name, value in as_options(options).items():
            if value is not None:
                self.options[name] = value


LegacySolverFactory.unregister("sborm")
LegacySolverFactory.register("sborm", _DOC)(LegacySbormSolver)
