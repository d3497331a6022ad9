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
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

_USERS_OWN_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
_LOOK_EVERY_SECONDS = 0.04
_LOOKS_IN_A_ROW = 2
# The machine is busy once our threads together queue for this share of the time.
_BUSY_SHARE = 0.25


class CoreSharing(pl.Callback):
    """Stops OpenMP's spinning once the machine turns out to be busy, until `close`.

    It looks between steps. A thread that watched would itself have to take a core from the fit.
    """

    def __init__(self) -> None:
        self._n_threads = torch.get_num_threads()
        users_choice = any(name in os.environ for name in _USERS_OWN_SETTINGS)
        self._looking = self._n_threads > 1 and not users_choice and _gnu_openmp() is not None
        self._clocks = _read_clocks() if self._looking else np.zeros(3)
        self._busy_looks = 0
        self._closed = threading.Event()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        if not self._looking or time.monotonic() - self._clocks[0] < _LOOK_EVERY_SECONDS:
            return
        before, self._clocks = self._clocks, _read_clocks()
        elapsed, queued, computed = self._clocks - before
        # A system that keeps no count of queueing is taken to queue, which is the cheaper mistake.
        queues = not self._clocks[1] or queued > _BUSY_SHARE * elapsed
        # If we have had all the cores, our threads have only queued behind each other, as NumPy's make them.
        others_compete = computed < (len(os.sched_getaffinity(0)) - _BUSY_SHARE) * elapsed
        self._busy_looks = self._busy_looks + 1 if queues and others_compete else 0
        if self._busy_looks == _LOOKS_IN_A_ROW:
            self._looking = False
            threading.Thread(target=self._keep_sleeping_threads, name="recbole-damf-cores", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _keep_sleeping_threads(self) -> None:
        _add_sleeping_threads(self._n_threads)
        # OpenMP keeps them for as long as this thread lives.
        self._closed.wait()


@functools.cache
def _gnu_openmp() -> Any:
    """The library that torch has loaded, if it is GNU's. Intel's and LLVM's also offer GNU's functions."""
    if sys.platform != "linux":
        return None
    library = ctypes.CDLL(torch._C.__file__)
    return library if hasattr(library, "GOMP_parallel") and not hasattr(library, "kmp_set_blocktime") else None


def _read_clocks() -> np.ndarray:
    return np.array([time.monotonic(), _seconds_queued(), time.process_time()])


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
