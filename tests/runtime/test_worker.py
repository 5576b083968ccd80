import contextlib
import operator
import os
import resource
import signal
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
