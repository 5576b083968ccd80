"""Work on a second core, in a forked copy of this process.

A fork needs nothing pickled on the way in, so a user's SDE can be anything. Wherever it is not
safe or fails, this process does the work itself when it asks for the result.
"""

import ctypes
import os
import pickle
import select
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any, NoReturn, Self

import torch

from lightning_fp.support.progress import showing_progress

_DIE_WITH_PARENT = 1
# Those that have the second core. It is free again once their last job is done.
_running: list["Beside"] = []


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_fork() -> bool:
    """One thread is how a user, a cluster or a test asks for one core."""
    for one in _running[:]:
        one.collect()
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    spare = min(cores(), torch.get_num_threads()) > 1
    return sys.platform == "linux" and spare and not (distributed or torch.cuda.is_initialized())


class Beside:
    """Starts the jobs, in order. Results may refer to the `shared` objects, uncopied."""

    def __init__(self, jobs: Mapping[str, Callable[[], Any]], shared: Sequence[Any] = ()) -> None:
        self._jobs, self._shared = dict(jobs), {id(one): one for one in shared}
        self._child, self._finished, self._files = 0, 0, dict[str, IO[bytes]]()
        if not (jobs and can_fork()):
            return
        self._threads, parent = torch.get_num_threads(), os.getpid()
        try:
            self._files = {name: tempfile.TemporaryFile() for name in jobs}  # noqa: SIM115
            self._signals, sender = os.pipe()
        except OSError:
            return
        # OpenMP's threads do not survive a fork, and each process now has one core.
        torch.set_num_threads(1)
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._child = os.fork()
        except OSError:
            torch.set_num_threads(self._threads)
            os.close(self._signals)
        else:
            if not self._child:
                _running.clear()
                self._work(sender, parent)
            _running.append(self)
        os.close(sender)

    @property
    def names(self) -> list[str]:
        return list(self._jobs)

    def _work(self, sender: int, parent: int) -> NoReturn:
        try:
            ctypes.CDLL(None).prctl(_DIE_WITH_PARENT, signal.SIGKILL)
            for stop in (signal.SIGINT, signal.SIGTERM):
                signal.signal(stop, signal.SIG_DFL)
            # Another thread may have held the locks of these.
            sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: PTH123, SIM115
            for name, job in self._jobs.items() if os.getppid() == parent else ():
                os.write(sender, b"1" if self._stored(job, self._files[name]) else b"0")
        finally:
            os._exit(0)

    def _stored(self, job: Callable[[], Any], file: IO[bytes]) -> bool:
        shared = self._shared

        class Writer(pickle.Pickler):
            def persistent_id(self, obj: Any) -> int | None:
                return id(obj) if id(obj) in shared else None

        with warnings.catch_warnings(record=True) as caught, showing_progress(False):
            try:
                outcome: tuple[Any, Exception | None] = job(), None
            except Exception as error:
                outcome = None, error
        try:
            Writer(file).dump((*outcome, [one.message for one in caught]))
            file.flush()
        except Exception:
            return False
        return True

    def collect(self, waiting_for: int = -1) -> None:
        """Notes the jobs that are done, and waits for those up to that place."""
        while self._child and (
            self._finished <= waiting_for or select.select([self._signals], [], [], 0)[0]
        ):
            if (done := os.read(self._signals, 1)) != b"1":
                self._files.pop(self.names[self._finished]).close()
            self._finished += 1
            if not done or self._finished == len(self._jobs):
                self.close()

    def result(self, name: str) -> Any:
        """What the job returns or raises, with its warnings. Each can be asked for once."""
        self.collect(place := self.names.index(name))
        if place >= self._finished or name not in self._files:
            return self._jobs[name]()
        shared = self._shared

        class Reader(pickle.Unpickler):
            def persistent_load(self, pid: int) -> Any:
                return shared[pid]

        with self._files.pop(name) as file:
            file.seek(0)
            try:
                value, error, caught = Reader(file).load()
            except Exception:
                return self._jobs[name]()
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        if error is not None:
            raise error
        return value

    def close(self) -> None:
        if child := self._child:
            self._child = 0
            _running.remove(self)
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            os.close(self._signals)
            torch.set_num_threads(self._threads)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()
