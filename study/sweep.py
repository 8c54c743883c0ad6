"""Runs batches of trials on worker processes, each batch once, and keeps what they found."""

import hashlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from concurrent.futures import ThreadPoolExecutor as Threads
from contextlib import contextmanager, suppress
from importlib.metadata import version
from multiprocessing.connection import wait
from pathlib import Path
from typing import TypeVar

import numpy as np

from cbdsbl.errors import InputError, UnreachableError, need_extra
from cbdsbl.formats.storage import make_folder, npy_bytes, write_atomically
from cbdsbl.recovery.arrays import ONE_THREAD, Array
from cbdsbl.study.parameters import Parameters

T = TypeVar("T")
Measurement = Callable[[Parameters, int], Array]  # a row for each trial of the numbered batch

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = "numpy", "scipy", "networkx"  # a new version may draw other trials
_SEARCHES = 64  # jobs that may be waiting for batches at once
_DASK_TIMEOUT = 10  # seconds, for a Dask scheduler to answer


def code_digest() -> str:
    """Of the package's source, which can change while its version stays."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


class Sweep:
    """A batch depends only on its parameters and number, so it may run anywhere, in any order."""

    def __init__(self, workers: Executor, cache: Path | None = None) -> None:
        self.computed = 0  # batches that were not in the cache
        self._workers, self._cache = workers, cache
        self._batches: dict[str, Future[Array]] = {}
        self._lock, self._stopped = threading.Lock(), False
        self._code = " ".join([code_digest(), *map(version, _LIBRARIES)])
        if cache is not None:
            make_folder(cache)

    def trials(self, measure: Measurement, params: Parameters, count: int) -> Array:
        """The rows of the first `count` trials. Blocks until they are there."""
        batches = [self._batch(measure, params, n) for n in range(-(-count // params.batch))]
        return np.concatenate([batch.result() for batch in batches])[:count]

    def gather(self, jobs: Sequence[Callable[[], T]], show: Callable[[int], None]) -> list[T]:
        """Run jobs that call `trials` side by side, showing how many are done."""
        with Threads(_SEARCHES) as threads:
            try:
                running, found = [threads.submit(job) for job in jobs], list[T]()
                for job in running:
                    while not job.done():
                        show(sum(each.done() for each in running))
                        with suppress(TimeoutError):
                            job.exception(timeout=0.5)
                    found.append(job.result())
                return found
            except BaseException:
                self._stop()
                raise

    def _stop(self) -> None:
        with self._lock:
            self._stopped = True
            for batch in self._batches.values():
                batch.cancel()

    def _batch(self, measure: Measurement, params: Parameters, number: int) -> "Future[Array]":
        key = f"{self._code} {measure.__name__} {params!r} {number}"
        name = f"{params.solver}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.npy"
        with self._lock:
            if self._stopped:
                raise CancelledError
            if name not in self._batches:
                batch = self._batches[name] = Future()
                if (kept := self._load(name)) is not None:
                    batch.set_result(kept)
                else:
                    self.computed += 1
                    work = self._workers.submit(measure, params, number)
                    work.add_done_callback(lambda done: self._keep(name, done, batch))
            return self._batches[name]

    def _load(self, name: str) -> Array | None:
        if self._cache is not None:
            with suppress(OSError, ValueError, EOFError):  # a damaged batch is computed again
                return np.asarray(np.load(self._cache / name))
        return None

    def _keep(self, name: str, done: "Future[Array]", batch: "Future[Array]") -> None:
        if not batch.set_running_or_notify_cancel():
            return
        try:
            rows = done.result()
            if self._cache is not None:
                write_atomically(self._cache / name, npy_bytes(rows))
            batch.set_result(rows)
        except Exception as error:
            batch.set_exception(error)


@contextmanager
def local_workers(count: int | None = None, fork: bool = False) -> Iterator[Executor]:
    """A caller that has no threads yet may `fork`, which on Linux spares the workers' imports."""
    method = "fork" if fork and sys.platform == "linux" else "spawn"
    os.environ.update(ONE_THREAD)
    others = multiprocessing.active_children()
    pool = ProcessPoolExecutor(count, multiprocessing.get_context(method), _follow_parent)
    try:
        if method == "fork":
            pool.submit(int).result()  # the first job forks them all
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - set(others):
            worker.terminate()
        # Before Python 3.11.5, a job too large for the pipe would block the shutdown for ever.
        pool._call_queue._reader.close()  # type: ignore[attr-defined]  # noqa: SLF001
        raise
    finally:
        pool.shutdown()


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork inherits the parent's handler
    parent = multiprocessing.parent_process()
    assert parent is not None
    threading.Thread(target=lambda: wait([parent.sentinel]) and os._exit(1), daemon=True).start()


@contextmanager
def dask_workers(scheduler: str) -> Iterator[Executor]:
    need_extra("distributed", "dask", "--scheduler")
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_DASK_TIMEOUT, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: {error}. Give it as tcp://HOST:PORT.") from None
    except OSError:
        raise UnreachableError(
            f"No Dask scheduler answered at {scheduler} in {_DASK_TIMEOUT} s. Start it, or leave "
            "--scheduler out to use this machine's cores."
        ) from None
    with client:
        theirs = client.run(lambda: version("cbdsbl"), on_error="return")
        if unfit := [worker for worker, found in theirs.items() if found != version("cbdsbl")]:
            raise InputError(
                f"The Dask worker at {unfit[0]} lacks cbdsbl {version('cbdsbl')}. Install the "
                "same release on every worker."
            )
        theirs, ours = client.run(code_digest, on_error="return"), code_digest()
        if unfit := [worker for worker, found in theirs.items() if found != ours]:
            raise InputError(
                f"The Dask worker at {unfit[0]} has other code of cbdsbl than this machine. "
                "Install from the same source on every worker."
            )
        yield client.get_executor(pure=False)
