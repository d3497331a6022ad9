"""Keeps a fit from crawling while other programs use the same cores.

Torch's OpenMP threads spin while they wait for each other. On a quiet machine that is the fastest way to wait. On a
busy one each spins away its turn while the thread that it waits for has none, and a fit takes ten times as long.

GNU OpenMP reads OMP_WAIT_POLICY only as torch is imported, which may be before we are. But it also all but stops
spinning whenever it has more threads than the machine has cores. So once our threads are seen to queue for a core, we
give it a few more, which only sleep. The working threads stay the same, and so do the results.
"""

import ctypes
import functools
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

_USERS_OWN_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
_LOOK_EVERY_SECONDS = 0.04
# The machine is busy once our threads together queue for this share of the time.
_BUSY_SHARE = 0.25


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Within this block, or function, OpenMP stops spinning if the machine turns out to be busy."""
    n_threads = torch.get_num_threads()
    if n_threads == 1 or any(name in os.environ for name in _USERS_OWN_SETTINGS) or _gnu_openmp() is None:
        yield
        return
    done = threading.Event()
    watcher = threading.Thread(target=_watch, args=(done, n_threads), name="recbole-damf-cores", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


@functools.cache
def _gnu_openmp() -> Any:
    """The library that torch has loaded, if it is GNU's. Intel's and LLVM's also offer GNU's functions."""
    if sys.platform != "linux":
        return None
    library = ctypes.CDLL(torch._C.__file__)
    return library if hasattr(library, "GOMP_parallel") and not hasattr(library, "kmp_set_blocktime") else None


def _watch(done: threading.Event, n_threads: int) -> None:
    then, queued_then = time.monotonic(), _seconds_queued()
    while not done.wait(_LOOK_EVERY_SECONDS):
        now, queued_now = time.monotonic(), _seconds_queued()
        # A system that keeps no such count is taken to be busy, which is the cheaper mistake.
        if not queued_now or queued_now - queued_then > _BUSY_SHARE * (now - then):
            _add_sleeping_threads(n_threads)
            # OpenMP keeps them for as long as this thread lives.
            done.wait()
        then, queued_then = now, queued_now


def _seconds_queued() -> float:
    """How long this process's threads have been ready to run, with no core free."""
    nanoseconds = 0
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):
            nanoseconds += int((thread / "schedstat").read_bytes().split()[1])
    return nanoseconds / 1e9


def _add_sleeping_threads(n_threads: int) -> None:
    """Run an idle task on a team so large that OpenMP has one thread more than there are cores."""
    idle_cores = max(len(os.sched_getaffinity(0)) - n_threads, 0)
    # OpenMP does not count the thread that starts the team.
    _gnu_openmp().GOMP_parallel(ctypes.CDLL(None).getpid, None, idle_cores + 2, 0)
