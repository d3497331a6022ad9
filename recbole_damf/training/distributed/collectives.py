"""What ranks say to each other outside of training."""

import atexit
import functools
import os
import pickle
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import SLURMEnvironment

from recbole_damf.errors import SettingsError
from recbole_damf.io.safe_write import replacing_file
from recbole_damf.training.distributed.ranks import Group, RankError, started_group, working_alone

Result = TypeVar("Result")
# The first rank may train a stock model for hours while the others wait. Its death still ends the wait at once.
_PATIENCE = timedelta(days=30)
# How long a rank that has failed waits to hear that the others have too.
_ROLL_CALL = timedelta(seconds=30)


def meeting_point(group: Group) -> tuple[str, int]:
    """The address and port of the first rank."""
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
    first_node = "127.0.0.1" if group.local_size == group.size else SLURMEnvironment.resolve_root_node_address(nodes)
    # Jobs and steps that share a node must not share a port.
    job, step = (int(os.environ.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
    port = 15000 + (job * 101 + step) % 15000
    return os.environ.get("MASTER_ADDR", first_node), int(os.environ.get("MASTER_PORT", port))


def open_process_group(group: Group, meeting_file: Path | None = None) -> None:
    """The default process group, which Lightning then trains over. One that the script has opened is kept."""
    if dist.is_initialized():
        return
    store = None
    if meeting_file is None:
        address, port = meeting_point(group)
        os.environ.update(MASTER_ADDR=address, MASTER_PORT=str(port))
    else:
        # Torch misreads a file's URL if the path has a space, or a letter outside ASCII.
        store = dist.FileStore(os.fsencode(meeting_file), group.size)  # type: ignore[arg-type]
    has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
    backend = "cpu:gloo,cuda:nccl" if has_nccl else "gloo"
    dist.init_process_group(backend, store=store, rank=group.rank, world_size=group.size)
    atexit.register(_close_process_group)


@functools.cache
def _channel(group: Group, timeout: timedelta = _PATIENCE) -> Any:
    """A process group beside the one that trains, which a failure in training leaves in order. All ranks open it."""
    open_process_group(group)
    return dist.new_group(backend="gloo", timeout=timeout)


def _close_process_group() -> None:
    # Gloo's threads can abort an interpreter that exits while they live.
    _channel.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


def from_main(compute: Callable[[], Result]) -> Result:
    """Run `compute` on the first rank only, and give its result or its error to every rank.

    All ranks must call this at the same point. Inside `compute`, the first rank counts as a process alone.
    """
    group = started_group()
    if group is None:
        return compute()
    channel = _channel(group)
    if group.rank > 0:
        received: list[Any] = [None]
        dist.broadcast_object_list(received, group=channel, src=0)
        result, error = pickle.loads(received[0])
        if error is not None:
            raise error
        return result
    try:
        with working_alone():
            result = compute()
        message = cloudpickle.dumps((result, None))
    except BaseException as error:
        dist.broadcast_object_list([cloudpickle.dumps((None, _portable(error)))], group=channel, src=0)
        raise
    dist.broadcast_object_list([message], group=channel, src=0)
    return result


def require_same_job(group: Group, job: dict[str, Any]) -> None:
    """Ranks average their gradients, which is nonsense unless all fit the same model to the same data."""
    jobs: list[Any] = [None] * group.size
    dist.all_gather_object(jobs, job, group=_channel(group))
    for rank, other in enumerate(jobs):
        if differences := [name for name in jobs[0] if other.get(name) != jobs[0][name]]:
            raise SettingsError(
                f"The {group.size} processes that {group.starter} started train one model together, but rank {rank} "
                f"differs from rank 0 in {', '.join(differences)}. Give all the same, or start each by itself."
            )


@contextmanager
def failing_together(group: Group) -> Iterator[None]:
    """An error that all ranks meet is raised. One of a single rank ends its process, and so the whole job.

    Code that caught such an error and went on would wait for ranks that are still training.
    """
    roll_call = _channel(group, _ROLL_CALL)
    try:
        yield
    except Exception as error:
        kinds: list[Any] = [None] * group.size
        try:
            dist.all_gather_object(kinds, type(error).__name__, group=roll_call)
        except RuntimeError:
            traceback.print_exception(error)
            raise SystemExit(f"Error: rank {group.rank} failed: {type(error).__name__}: {error}") from error
        if len(set(kinds)) > 1:
            raise RankError(f"The ranks failed in different ways: {', '.join(kinds)}.") from error
        raise


def _portable(error: BaseException) -> BaseException:
    """The error, or a stand-in if another process could not rebuild it."""
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def write_reports(make: Callable[[], Mapping[Path, str | bytes]]) -> None:
    """All are made before any is written, so that a failure to make one leaves the earlier set whole."""

    def write() -> None:
        for path, content in make().items():
            with replacing_file(path) as draft:
                draft.write_bytes(content.encode() if isinstance(content, str) else content)

    from_main(write)
