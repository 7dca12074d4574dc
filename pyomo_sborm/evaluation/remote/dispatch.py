"""Keeps an executor busy with work, and collects the results as they come."""

from __future__ import annotations

import asyncio
import concurrent.futures
import pickle
import threading
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any

from pyomo_sborm.errors import ModelingError, SbormError
from pyomo_sborm.evaluation.remote.adapters import adapter_for
from pyomo_sborm.evaluation.remote.messages import Call, Failure, Missing, Piece, Work
from pyomo_sborm.evaluation.remote.object_store import ObjectStore
from pyomo_sborm.evaluation.remote.placed_samples import bytes_of
from pyomo_sborm.evaluation.runner import spreading

_SECONDS_BETWEEN_CHECKS = 0.05


@dataclass
class Order:
    """Work that reads only the samples in `scope`, if that is given. One `home` means the same samples."""

    work: Work
    scope: tuple[int, int] | None = None
    home: Hashable | None = None
    enclosed: dict[int | Piece, Any] = field(default_factory=dict)
    requested: set[int | Piece] = field(default_factory=set)


class WorkerTraceback(Exception):
    """Shows where on a worker an error was raised."""


class Dispatcher:
    def __init__(self, executor: Any) -> None:
        self._adapter = adapter_for(executor)
        # Threads share this process's objects, so nothing is pickled or placed for them.
        self._store = None if isinstance(executor, concurrent.futures.ThreadPoolExecutor) else ObjectStore()
        self._ended = threading.Event()
        self._numbers = count()
        self._all_see_folder = True

    def slots(self) -> int:
        """How many orders can run at once now."""
        with self._explaining_failure():
            self._adapter.refresh()
        return self._adapter.slots

    def place(self, item: object) -> None:
        """Send this immutable object to each worker once, as models and samples are."""
        if self._store is not None:
            self._store.key_of(item)

    def run(
        self, orders: Iterable[Order], window: int, checkpoint: Callable[[], None], in_order: bool
    ) -> Generator[tuple[int, Any], None, None]:
        """Each order's position and result, with at most `window` of them under way or waiting their turn."""
        waiting = enumerate(orders)
        running: dict[int, tuple[Order, Any]] = {}
        replies: dict[int, Any] = {}
        done: SimpleQueue[int] = SimpleQueue()

        def send(position: int, order: Order) -> None:
            running[position] = order, (future := self._send(order))
            future.add_done_callback(lambda _: done.put(position))

        try:
            while True:
                while len(running) + len(replies) < window and (following := next(waiting, None)):
                    send(*following)
                if not running:
                    return
                position = _next_done(done, checkpoint)
                order, future = running[position]
                reply = self._reply(future, checkpoint)
                del running[position]
                if isinstance(reply, Missing):
                    self._supply(order, reply)
                    send(position, order)
                    continue
                replies[position] = reply
                while replies and not (in_order and running and min(running) < min(replies)):
                    position = min(replies)
                    yield position, self._opened(replies.pop(position))
        finally:
            for _, future in running.values():
                with suppress(Exception):  # a broken executor must not hide why the solve is ending
                    future.cancel()

    def close(self) -> None:
        self._ended.set()
        if self._store is not None:
            self._store.close()
            with suppress(Exception):  # workers of a broken executor hold nothing
                self._adapter.release(self._store.folder, self._all_see_folder)

    def _send(self, order: Order) -> Any:
        if self._store is None:
            with self._explaining_failure():
                return self._adapter.executor.submit(_on_a_thread, order.work, self._ended.is_set)
        work, keys = self._store.pack(order.work)
        folder, allowance = self._store.folder, self._adapter.allowance
        call = Call(folder, next(self._numbers), work, keys, order.scope, dict(order.enclosed), allowance)
        with self._explaining_failure():
            return self._adapter.send(call, order.home)

    def _reply(self, future: Any, checkpoint: Callable[[], None]) -> Any:
        # Dask has yet to fetch a finished result, and computes it again if its worker has died since.
        seconds = 1.0
        while True:
            with self._explaining_failure():
                try:
                    return future.result(seconds)
                except (TimeoutError, asyncio.TimeoutError):
                    if getattr(future, "status", "error") == "error":
                        raise
            checkpoint()
            seconds *= 2

    def _supply(self, order: Order, missing: Missing) -> None:
        assert self._store is not None
        if not missing.wanted:
            raise SbormError(
                f"The temporary folder '{self._store.folder}' was removed during the solve. Solve again."
            )
        self._all_see_folder &= missing.sees_folder
        on_disk = [n for n in missing.wanted if isinstance(n, Piece) and not self._store.is_in_memory(n)]
        if order.scope is None and sum(map(bytes_of, on_disk)) > self._adapter.allowance:
            raise ModelingError(
                "With starts=, each worker reads all samples, but one cannot see their memory-mapped file, "
                "which is too large to send. Put the file at the same path on every worker."
            )
        # A shared file system may show a new file late, so what is asked for twice is enclosed.
        may_file = order.requested.isdisjoint(missing.wanted)
        order.enclosed |= self._store.supply(missing, may_file)
        order.requested.update(missing.wanted)

    def _opened(self, reply: Any) -> Any:
        if self._store is None:
            result, error = reply
            if error is not None:
                raise error
            return result
        if isinstance(reply, Failure):
            raise pickle.loads(reply.error) from WorkerTraceback(reply.traceback)
        return pickle.loads(reply)

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise SbormError(
                f"The executor ({type(self._adapter.executor).__name__}) has failed or was shut down: "
                f"{type(error).__name__}: {str(error).rstrip('.')}. Give a running one, or leave executor= "
                "out. If workers die, look at their memory and at any black boxes."
            ) from error


def _on_a_thread(work: Work, has_ended: Callable[[], bool]) -> tuple[Any, Exception | None]:
    try:
        with spreading(None):
            return work(has_ended), None
    except Exception as error:
        return None, error


def _next_done(done: SimpleQueue[int], checkpoint: Callable[[], None]) -> int:
    while True:
        checkpoint()
        with suppress(Empty):
            return done.get(timeout=_SECONDS_BETWEEN_CHECKS)
