"""Runs sweeps, black boxes and whole searches on a Dask client or a concurrent.futures executor.

A call names the models and samples that it needs. A worker that lacks one says so, and the call is
repeated with it. So workers may come, go or forget at any time, and no result depends on them.
"""

from pyomo_sborm.evaluation.remote.executor_runner import ExecutorRunner, remote_runner

__all__ = ["ExecutorRunner", "remote_runner"]
