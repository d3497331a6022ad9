"""What surrounds the stand-in's kernels: `torch.cuda` or `torch.mps`, storages, and NCCL."""

import contextlib
import functools
import os
import platform
import types
import warnings

import fake_kernels
import torch
import torch.distributed as dist
from fake_kernels import COUNT, CPU, KEY, KIND, generator, library, on_cpu
from torch.utils._pytree import tree_leaves


def nothing(*_, **__):
    pass


FOR_BOTH_KINDS = {
    "manual_seed": generator.manual_seed,
    "get_rng_state": lambda *_: generator.get_state(),
    "set_rng_state": lambda state, *_: generator.set_state(state),
    "empty_cache": nothing,
    "synchronize": nothing,
    "_is_in_bad_fork": lambda: False,
}


def visible_count():
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return COUNT if visible is None else min(COUNT, sum(each.isdecimal() for each in visible.split(",")))


def set_device(device):
    fake_kernels.current_index = device if isinstance(device, int) else torch.device(device).index


def install_cuda():
    vars(torch.cuda).update(
        FOR_BOTH_KINDS,
        is_available=lambda: visible_count() > 0,
        is_initialized=lambda: True,
        device_count=visible_count,
        set_device=set_device,
        current_device=lambda: fake_kernels.current_index,
        manual_seed_all=generator.manual_seed,
        default_generators=(generator,) * COUNT,
        get_device_capability=lambda *_: (8, 0),
        get_device_name=lambda *_: "stand-in",
        get_device_properties=lambda *_: types.SimpleNamespace(total_memory=2**34, major=8),
        max_memory_reserved=lambda *_: 0,
        is_bf16_supported=lambda *_, **__: True,
        is_current_stream_capturing=lambda: False,
        Stream=nothing,
        stream=lambda _: contextlib.nullcontext(),
        default_stream=nothing,
        _lazy_init=nothing,
        _exchange_device=lambda _: -1,
        _maybe_exchange_device=lambda _: -1,
    )


def install_mps():
    vars(torch.mps).update(FOR_BOTH_KINDS, device_count=lambda: 1)
    torch.backends.mps.is_available = lambda: True
    # Lightning asks for this too.
    platform.processor = lambda: "arm"


def install_storages():
    """For deepcopy, torch.save and torch.load."""

    def copied(storage, device):
        as_bytes = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
        return as_bytes.to(device, copy=True).untyped_storage()

    def moved(storage, *, device=CPU, non_blocking=False):
        return storage if storage.device == device else copied(storage, device)

    torch.UntypedStorage.clone = lambda storage: copied(storage, storage.device)
    torch.UntypedStorage.cpu = torch.UntypedStorage.to = moved
    torch.UntypedStorage.mps = lambda storage: moved(storage, device=torch.device("mps", 0))


def run_collective(op, *args):
    own = torch.device(KIND, fake_kernels.current_index)
    for tensor in filter(torch.is_tensor, tree_leaves(args)):
        if tensor.device != own:
            raise RuntimeError(f"{op}: a tensor on {tensor.device}, in a rank whose GPU is {own}")
        if not tensor.is_contiguous():
            raise ValueError(f"{op}: Tensors must be contiguous")
    return args[0], op(*on_cpu(args))[1]


def install_nccl():
    """Gloo does the work, under NCCL's rules."""
    c10d, init, all_reduce = library("c10d"), dist.init_process_group, dist.all_reduce
    with warnings.catch_warnings(action="ignore"):
        for name in ("allreduce_", "broadcast_", "allgather_"):
            op = getattr(torch.ops.c10d, name).default
            c10d.impl(name, functools.partial(run_collective, op), KEY, allow_override=True)

    def averaging_whole_numbers_too(tensor, op=dist.ReduceOp.SUM, group=None, async_op=False):
        if not (tensor.is_cuda and op == dist.ReduceOp.AVG):
            return all_reduce(tensor, op, group, async_op)
        all_reduce(tensor, dist.ReduceOp.SUM, group)
        tensor.copy_(tensor / dist.get_world_size(group))

    def init_over_gloo(backend, *args, **kwargs):
        init(backend.replace("cuda:nccl", "cuda:gloo"), *args, **kwargs)

    dist.all_reduce, dist.init_process_group = averaging_whole_numbers_too, init_over_gloo
    dist.is_nccl_available = lambda: True
    # It needs CUDA events.
    dist.Logger.set_runtime_stats_and_log = nothing


def install():
    install_storages()
    if KIND == "cuda":
        install_cuda()
        install_nccl()
    else:
        install_mps()
