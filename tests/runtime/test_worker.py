import contextlib
import operator
import os
import resource
import signal
import subprocess
import sys
import threading
import warnings

import pytest
import torch
from systems import TINY

import lightning_fp as lfp
from lightning_fp.runtime import worker
from lightning_fp.runtime.worker import Worker


@pytest.fixture(autouse=True)
def forking(monkeypatch):
    """The tests have one thread, which otherwise means one core."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    monkeypatch.setattr(worker, "cores", lambda: 2)


def test_results_errors_and_warnings_arrive_and_lost_work_is_done_here():
    here, own = os.getpid(), lambda: "cannot be pickled"

    def failing():
        warnings.warn("first", lfp.ModelWarning, 1)
        raise lfp.InputError("then")

    jobs = {
        "there": lambda: (os.getpid(), own),
        "failing": failing,
        "unpicklable": lambda: (os.getpid(), lambda: None),
        "dying": lambda: os.getpid() if os.getpid() == here else os._exit(1),
        "never started": os.getpid,
    }
    with Worker(jobs, shared=[own]) as work:
        assert (
            work.result("never started")
            == work.result("dying")
            == work.result("unpicklable")[0]
            == here
        )
        there, same = work.result("there")
        with (
            pytest.warns(lfp.ModelWarning, match="first"),
            pytest.raises(lfp.InputError, match="then"),
        ):
            work.result("failing")
    assert there != here and same is own
    with pytest.raises(ProcessLookupError):
        os.kill(there, 0)


@pytest.mark.filterwarnings("ignore::lightning_fp.BoundWarning")
def test_a_second_core_changes_no_finding(monkeypatch):
    monkeypatch.setattr("lightning_fp.bounds.marginal._INTERVALS", 4)
    forks, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or fork())
    settings = TINY
    two = lfp.solve("j2_diffusion", **settings).findings
    monkeypatch.setattr(worker, "cores", lambda: 1)
    used, one = len(forks), lfp.solve("j2_diffusion", **settings).findings
    assert 0 < used == len(forks)
    for name in ("tv_bound", "error_bound", "marginal_bounds", "measures", "audit", "witness"):
        assert getattr(one, name) == getattr(two, name) is not None


def test_a_second_core_works_with_over_a_thousand_open_files():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(max(soft, 2048), hard), hard))
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        for _ in range(1100):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        with Worker({"pid": os.getpid}) as work:
            assert worker.can_fork() and work.result("pid") != os.getpid()


def test_ignored_children_leave_the_work_to_this_process():
    before = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        with Worker({"pid": os.getpid}) as work:
            assert work.result("pid") == os.getpid()
    finally:
        signal.signal(signal.SIGCHLD, before)


def test_no_fork_copies_the_lock_that_another_thread_holds():
    lock, held, done = threading.Lock(), threading.Event(), threading.Event()

    def hold():
        with lock:
            held.set()
            done.wait(30)

    (thread := threading.Thread(target=hold)).start()
    held.wait(30)
    with Worker({"lock": lambda: lock.acquire(timeout=5)}) as work:
        done.set()
        thread.join()
        assert work.result("lock")


def test_a_pool_keeps_the_order_and_this_process_does_what_it_loses():
    here = os.getpid()

    def work(item):
        return os._exit(1) if item == 5 and os.getpid() != here else (item, os.getpid())

    items, pids = zip(*worker.in_processes(work, range(5)), strict=True)
    assert items == tuple(range(5)) and here not in pids
    items, pids = zip(*worker.in_processes(work, range(8)), strict=True)
    assert items == tuple(range(8)) and pids[5] == here


def test_where_nothing_can_be_forked_only_picklable_work_gets_other_processes(monkeypatch):
    monkeypatch.setattr(worker, "can_fork", lambda: False)
    jobs = [os.getpid] * 8
    assert set(worker.in_processes(operator.call, jobs)) == {os.getpid()}
    assert os.getpid() not in [*worker.in_processes(operator.call, jobs, picklable=True)]


@pytest.mark.parametrize("mishap", ["error", "kill", "exit", "unpicklable"])
def test_what_fails_only_in_another_process_is_done_here(mishap):
    here = os.getpid()

    def work(item=2):
        if item != 2 or os.getpid() == here:
            return item
        if mishap == "error":
            raise lfp.InputError("only there")
        if mishap == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        return sys.exit(0) if mishap == "exit" else lambda: None

    with Worker({"job": work}) as other:
        assert other.result("job") == 2
    assert list(worker.in_processes(work, range(6))) == list(range(6))


def test_a_pool_raises_the_works_own_error():
    with pytest.raises(ZeroDivisionError):
        list(worker.in_processes(lambda item: 1 / (item - 3), range(6)))


# It needs a process of its own, since torch cannot forget a device.
WITH_A_DEVICE = """
import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from lightning_fp.runtime import worker

def slope(at=3.0):
    x = torch.tensor(at, requires_grad=True)
    try:
        return float(torch.autograd.grad(x**2, x)[0])
    except RuntimeError:
        return None

_setup_privateuseone_for_python_backend()
worker.can_fork = lambda: True
slope()
with worker.Worker({"slope": slope}) as other:
    print(other.result("slope"), *worker.in_processes(slope, [1.0, 2.0, 3.0, 4.0]))
"""


def test_work_that_hides_its_errors_has_autograd_where_torch_sees_a_device():
    printed = subprocess.check_output([sys.executable, "-c", WITH_A_DEVICE], text=True, timeout=120)
    assert printed.split() == ["6.0", "2.0", "4.0", "6.0", "8.0"]
