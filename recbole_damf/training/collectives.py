"""What ranks say to each other outside of training."""

import atexit
import functools
import os
import pickle
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import cloudpickle
import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import SLURMEnvironment

from recbole_damf.training.ranks import Group, Result

# The first rank may train a stock model for hours while the others wait. Its death still ends the wait at once.
_PATIENCE = timedelta(days=30)


def meeting_point(group: Group) -> tuple[str, int]:
    """The address and port of the first rank."""
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
    first_node = "127.0.0.1" if group.local_size == group.size else SLURMEnvironment.resolve_root_node_address(nodes)
    # Jobs and steps that share a node must not share a port.
    job, step = (int(os.environ.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
    port = 15000 + (job * 101 + step) % 15000
    return os.environ.get("MASTER_ADDR", first_node), int(os.environ.get("MASTER_PORT", port))


@functools.cache
def connect(group: Group) -> Any:
    """Join the other ranks, once. Lightning trains over the default process group, and we talk over the result."""
    if not dist.is_initialized():
        address, port = meeting_point(group)
        os.environ.update(MASTER_ADDR=address, MASTER_PORT=str(port))
        open_process_group(group, "env://")
    return dist.new_group(backend="gloo", timeout=_PATIENCE)


def open_process_group(group: Group, init_method: str) -> None:
    has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
    backend = "cpu:gloo,cuda:nccl" if has_nccl else "gloo"
    dist.init_process_group(backend, init_method, rank=group.rank, world_size=group.size)
    atexit.register(_close_process_group)


def _close_process_group() -> None:
    # Gloo's threads can abort an interpreter that exits while they live.
    connect.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


def share_outcome(group: Group, compute: Callable[[], Result]) -> Result:
    """Run `compute` on the first rank. Every rank returns its result, or raises its error."""
    channel = connect(group)
    if group.rank > 0:
        received: list[Any] = [None]
        dist.broadcast_object_list(received, group=channel, src=0)
        result, error = pickle.loads(received[0])
        if error is not None:
            raise error
        return result
    try:
        result = compute()
        message = cloudpickle.dumps((result, None))
    except BaseException as error:
        dist.broadcast_object_list([cloudpickle.dumps((None, portable(error)))], group=channel, src=0)
        raise
    dist.broadcast_object_list([message], group=channel, src=0)
    return result


def portable(error: BaseException) -> BaseException:
    """The error, or a stand-in if another process could not rebuild it."""
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
