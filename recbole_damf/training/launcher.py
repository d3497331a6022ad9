"""Runs one job on several local ranks, and watches them.

Lightning's own launchers rerun the user's script, or need it to be importable. Here each rank is a
fresh interpreter that receives the job, so scripts, notebooks and repeated fits all behave alike.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import torch

from recbole_damf.errors import DamfError, SettingsError, TrainingError

_POLL_SECONDS = 0.05


class RankError(TrainingError):
    """A rank died, or raised an error that is not one of ours."""


def run_on_ranks(job: Callable[[], Any], n_ranks: int) -> Any:
    """What `job` returns on rank 0. Any rank's failure stops them all."""
    with tempfile.TemporaryDirectory(prefix="recbole-damf-") as name:
        folder = Path(name)
        try:
            with (folder / "job").open("wb") as file:
                cloudpickle.dump(job, file)
        except (pickle.PicklingError, TypeError) as error:
            raise SettingsError(
                f"Callbacks and loggers are copied to each rank, and one cannot be ({error}). "
                "Open files and connections in the callback's `setup`, or start the run with torchrun."
            ) from error
        environment = _environment(n_ranks)
        ranks: list[subprocess.Popen[bytes]] = []
        try:
            for rank in range(n_ranks):
                command = [sys.executable, "-m", __name__, name]
                # In its own session a rank hears Ctrl-C once, from us.
                ranks.append(
                    subprocess.Popen(
                        command,
                        env={**environment, "LOCAL_RANK": str(rank)},
                        stdin=subprocess.PIPE,
                        start_new_session=True,
                    )
                )
            try:
                _wait(ranks)
            except KeyboardInterrupt:
                for process in ranks:
                    process.send_signal(signal.SIGINT)
                _wait(ranks)
                if not (folder / "0").exists():
                    raise
            return _outcome(folder, ranks)
        finally:
            for process in ranks:
                process.kill()
                process.communicate()


def _environment(n_ranks: int) -> dict[str, str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return {
        "OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // n_ranks)),
        **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(n_ranks),
        "NODE_RANK": "0",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }


def _wait(ranks: list[subprocess.Popen[bytes]]) -> None:
    while True:
        codes = [process.poll() for process in ranks]
        if any(codes) or None not in codes:
            return
        time.sleep(_POLL_SECONDS)


def _outcome(folder: Path, ranks: list[subprocess.Popen[bytes]]) -> Any:
    files = [folder / str(rank) for rank in range(len(ranks))]
    outcomes = {rank: pickle.loads(file.read_bytes()) for rank, file in enumerate(files) if file.exists()}
    failures = {rank: outcome for rank, outcome in outcomes.items() if isinstance(outcome, BaseException)}
    for failure in failures.values():
        if isinstance(failure, DamfError | KeyboardInterrupt):
            raise failure
    for rank, process in enumerate(ranks):
        if process.poll() and rank not in failures:
            raise RankError(f"Rank {rank} died with exit status {process.returncode}, so the run was stopped.")
    for rank, failure in failures.items():
        raise RankError(f"Rank {rank} failed, so the run was stopped: {failure}") from failure
    return outcomes[0]


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def _run_rank(folder: Path) -> int:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    rank = os.environ["LOCAL_RANK"]
    try:
        with (folder / "job").open("rb") as file:
            job = pickle.load(file)
        result = job()
        outcome = result if rank == "0" else None
    except (DamfError, KeyboardInterrupt) as error:
        outcome = error
    except Exception as error:
        outcome = RuntimeError(f"{type(error).__name__}: {error}")
        outcome.add_note(traceback.format_exc())
    draft = folder / f"{rank}.partial"
    draft.write_bytes(cloudpickle.dumps(outcome))
    draft.rename(folder / rank)
    return int(isinstance(outcome, Exception))


if __name__ == "__main__":
    sys.exit(_run_rank(Path(sys.argv[1])))
