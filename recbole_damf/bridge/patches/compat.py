"""What RecBole 1.2 needs in order to run on today's NumPy, SciPy and Python."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any

_NUMPY_ALIASES = {
    # RecBole's Config reads the first three, and the Ray that it pins reads the fourth.
    "float_": "float64",
    "complex_": "complex128",
    "unicode_": "str_",
    "bool8": "bool_",
    # Config sets these itself, but not when it comes out of a checkpoint.
    "float": "float64",
    "bool": "bool_",
    "long": "int_",
}


def restore_numpy_aliases() -> None:
    import numpy as np

    for alias, name in _NUMPY_ALIASES.items():
        vars(np).setdefault(alias, getattr(np, name))


class _TuneIfInUse:
    def report(self, **metrics: float) -> None:
        if tune := sys.modules.get("ray.tune"):
            tune.report(**metrics)


@contextmanager
def ray_left_unimported() -> Iterator[None]:
    """RecBole imports Ray for one call that matters only under Ray Tune, and 1.2.0 does not install it."""
    if "ray.tune" in sys.modules:
        yield
        return
    real, stand_in = sys.modules.get("ray"), ModuleType("ray")
    vars(stand_in)["tune"] = _TuneIfInUse()
    sys.modules["ray"] = stand_in
    try:
        yield
    finally:
        del sys.modules["ray"]
        if real:
            sys.modules["ray"] = real


def mend_collector(module: ModuleType) -> None:
    """RecBole 1.2.1 calls `.cpu()` on counts too, which breaks ItemCoverage, GiniIndex and their kin."""
    get_data_struct = module.Collector.get_data_struct

    @functools.wraps(get_data_struct)
    def mended(self: Any) -> Any:
        held = self.data_struct._data_dict
        counts = {key: held.pop(key) for key in list(held) if not hasattr(held[key], "cpu")}
        struct = get_data_struct(self)
        held.update(counts)
        struct._data_dict.update(counts)
        return struct

    module.Collector.get_data_struct = mended


def mend_dok_matrix(_: ModuleType) -> None:
    """LightGCN and other graph models fill their matrix through a private method that SciPy has dropped."""
    from scipy.sparse import dok_matrix

    if not hasattr(dok_matrix, "_update"):
        dok_matrix._update = lambda self, entries: self._dict.update(entries)


def wrap_in_place(function: Any, wrapper: Callable[..., Any]) -> None:
    """The function now calls `wrapper(stock, ...)`, also for a script that took it by name before importing us."""
    stock = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__)

    def forward(*arguments: object, _wrapper: Callable[..., Any], **options: object) -> Any:
        return _wrapper(*arguments, **options)

    function.__code__, function.__wrapped__ = forward.__code__, stock
    function.__kwdefaults__ = {"_wrapper": functools.partial(wrapper, stock)}


def replace_for(caller: ModuleType, library: str, **ours: object) -> None:
    """This one module finds `ours` in a library that it has imported. Everyone else gets the library's own."""
    real = getattr(caller, library)
    stand_in = ModuleType(real.__name__)
    vars(stand_in).update(ours, __getattr__=functools.partial(getattr, real))
    setattr(caller, library, stand_in)
