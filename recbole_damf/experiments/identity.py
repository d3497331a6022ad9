"""What a stored result depends on, so that it is never served once any of that has changed."""

import functools
import inspect
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from recbole_damf.data.ratings import fingerprint_of
from recbole_damf.methods.registry import find
from recbole_damf.version import __version__


@functools.cache
def versions() -> dict[str, str]:
    libraries = ("recbole", "torch", "pytorch-lightning", "torchmetrics", "optuna", "numpy")
    return {"recbole-damf": __version__, **{name: version(name) for name in libraries}}


def identity(model: str, *inputs: Any) -> str:
    return fingerprint_of([model, _code_of(model), versions(), *inputs])


def _code_of(model: str) -> str:
    """Someone who is writing a method edits it between runs."""
    method = find(model)
    if method is None:
        return ""
    with suppress(OSError, TypeError):
        return inspect.getsource(inspect.getmodule(method) or method)
    # A notebook's class has no file, but its functions have byte code.
    codes = [member.__code__ for member in vars(method).values() if inspect.isfunction(member)]
    return repr([(code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)]) for code in codes])
