"""The few things that differ between kinds of executor."""

from __future__ import annotations

import os
import sys
from collections.abc import Hashable
from itertools import count
from typing import Any

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.remote import worker
from pyomo_sborm.evaluation.remote.messages import Call

_ALLOWANCE_BYTES = 512 << 20
# Memory that Dask does not manage cannot be spilled, so samples take only this share of its limit.
_SHARE_OF_MEMORY_LIMIT = 0.25
_SLOTS_IF_UNKNOWN = 32
_SECONDS_TO_RELEASE = 5


class ExecutorAdapter:
    """Takes calls to a concurrent.futures executor, which picks their workers itself."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        #: How many calls can run at once. The standard pools and their imitators have this attribute.
        self.slots: int = getattr(executor, "_max_workers", None) or max(
            os.cpu_count() or 1, _SLOTS_IF_UNKNOWN
        )
        self.allowance = _ALLOWANCE_BYTES

    def refresh(self) -> None:
        """Learn which workers there are now."""

    def send(self, call: Call, home: Hashable | None) -> Any:
        """The future of a call. Calls with one `home` should go to one worker."""
        return self.executor.submit(worker.answer, call)

    def release(self, folder: str, all_see_folder: bool) -> None:
        if not all_see_folder:
            # No worker can be addressed. One that gets none of these drops its store once it is idle.
            for _ in range(2 * self.slots):
                self.executor.submit(worker.release, folder)


class DaskAdapter(ExecutorAdapter):
    def __init__(self, client: Any) -> None:
        if client.asynchronous:
            raise ModelingError(
                "executor= is an asynchronous Dask client. Create it with asynchronous=False."
            )
        super().__init__(client)
        self._threads: dict[str, int] = {}
        self._seats: list[str] = []
        self._homes: dict[Hashable, str] = {}
        self._turns = count()

    def refresh(self) -> None:
        if self.executor.status != "running":
            raise RuntimeError(f"the client is {self.executor.status}")
        threads = self.executor.nthreads()
        if threads != self._threads:
            self._threads = threads
            self._seats = [
                name for _, name in sorted((i, name) for name in threads for i in range(threads[name]))
            ]
            workers = self.executor.sync(self.executor.scheduler.identity)["workers"].values()
            limit = min((described["memory_limit"] or 0 for described in workers), default=0)
            self.allowance = int(_SHARE_OF_MEMORY_LIMIT * limit) or _ALLOWANCE_BYTES
        self.slots = len(self._seats) or _SLOTS_IF_UNKNOWN

    def send(self, call: Call, home: Hashable | None) -> Any:
        import dask

        placing = {}
        if home is not None and self._seats:
            if self._homes.get(home) not in self._threads:
                self._homes[home] = self._seats[next(self._turns) % len(self._seats)]
            placing = {"workers": [self._homes[home]], "allow_other_workers": True}
        # Dask warns of data in a task, taking it to be sent again and again.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
            return self.executor.submit(worker.answer, call, pure=False, **placing)

    def release(self, folder: str, all_see_folder: bool) -> None:
        self.executor.run(worker.release, folder, on_error="ignore", callback_timeout=_SECONDS_TO_RELEASE)


def adapter_for(executor: Any) -> ExecutorAdapter:
    distributed = sys.modules.get("distributed")
    is_dask = distributed is not None and isinstance(executor, distributed.Client)
    return DaskAdapter(executor) if is_dask else ExecutorAdapter(executor)
