"""A fingerprint of an object's content and of the code behind it, which is the same in every process.

A user's code is followed as it is loaded, through base classes, globals and closures, so a class in a notebook counts
like one in a file. What it may import later counts by its source. A library is known by its name, file and version.
"""

import copyreg
import functools
import hashlib
import inspect
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import torch

_LIBRARY_FOLDERS = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
# A run's key holds all their source, wherever they lie.
_ALWAYS_LIBRARIES = ("recbole", "recbole_damf")
_PICKLE_PROTOCOL = 4


def deep_fingerprint(value: object) -> str:
    """Raises what pickling would raise where the content cannot be read, as with an open file."""
    return _Walk().fingerprint(value)


class _Walk:
    def __init__(self) -> None:
        # By address. Each object is kept, so that no other takes its address.
        self._seen: dict[int, tuple[object, str]] = {}

    def fingerprint(self, value: object) -> str:
        if value is None or type(value) in (bool, int, float, complex, str):
            return repr(value)
        if isinstance(value, bytes | bytearray):
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._seen:
            # This stands for the object wherever it contains itself.
            self._seen[id(value)] = value, f"cycle to {getattr(value, '__qualname__', type(value).__qualname__)}"
            parts = [type(value).__name__, *map(self.fingerprint, self._parts_of(value))]
            self._seen[id(value)] = value, hashlib.sha256(repr(parts).encode()).hexdigest()
        return self._seen[id(value)][1]

    def _parts_of(self, value: object) -> list[object]:
        match value:
            case list() | tuple() if type(value) in (list, tuple):
                return list(value)
            case set() | frozenset():
                return [*sorted(map(self.fingerprint, value))]
            case dict() if type(value) is dict:
                return list(value.items())
            case ModuleType():
                return [_library_stamp(value.__name__) or _members(vars(value))]
            case type():
                stamp = _library_stamp(value.__module__)
                return [value.__qualname__, stamp or (value.__bases__, _members(vars(value)))]
            case FunctionType():
                return _function_parts(value)
            case CodeType():
                return [value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable]
            case property():
                return [value.fget, value.fset]
            case functools.cached_property():
                return [value.func]
            case torch.Tensor():
                flat = value.detach().cpu().to_dense().flatten().contiguous()
                return [value.dtype, tuple(value.shape), flat.view(torch.uint8).numpy().tobytes()]
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        # Static and class methods, and cached functions.
        if hasattr(value, "__wrapped__"):
            return [type(value), value.__wrapped__, _members(getattr(value, "__dict__", {}))]
        return _pickled_parts(value)


def _members(namespace: Mapping[str, object]) -> dict[str, object]:
    """Without what Python and pydantic note for themselves, some of which differs between processes."""
    return {
        name: member
        for name, member in namespace.items()
        if isinstance(member, FunctionType | staticmethod | classmethod) or not name.startswith(("__", "_abc_"))
    }


def _function_parts(function: FunctionType) -> list[object]:
    enclosed = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            enclosed.append(cell.cell_contents)
    if stamp := _library_stamp(function.__globals__.get("__name__", "")):
        # A library's decorator may hold a user's function.
        return [function.__qualname__, stamp, *filter(inspect.isfunction, enclosed)]
    names, namespace = sorted(_names_in(function.__code__)), function.__globals__
    # A relative import looks beside the function's own file.
    folders: list[str | Path] = [
        *sys.path,
        *(Path(namespace["__file__"]).parents[:2] if namespace.get("__package__") else ()),
    ]
    sources = _own_sources([name for name in names if name not in namespace], folders, {})
    used = [namespace[name] for name in names if name in namespace]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, used, sorted(sources.values())]


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*map(_names_in, filter(inspect.iscode, code.co_consts)))


def _own_sources(names: Sequence[str], folders: Sequence[str | Path], found: dict[Path, str]) -> dict[Path, str]:
    """The user's modules of these names, and those that they name in turn. One too many only repeats a run."""
    places = {
        Path(folder, name.partition(".")[0]) for folder in folders if not _is_library(str(folder)) for name in names
    }
    for place in places:
        is_package = (place / "__init__.py").is_file() and place.name not in _ALWAYS_LIBRARIES
        for file in place.rglob("*.py") if is_package else filter(Path.is_file, [Path(f"{place}.py")]):
            if file not in found:
                found[file] = file.read_text("utf-8", "replace")
                _own_sources(re.findall(r"(?:from|import) +(\w+)", found[file]), folders, found)
    return found


def _pickled_parts(value: object) -> list[object]:
    """The class and the state, as pickling sees them. A pickle's own bytes would hold addresses."""
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(reduced, str):
        return [type(value), reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _library_stamp(module_name: str) -> str | None:
    """None for a user's own module."""
    top = module_name.partition(".")[0]
    if top in (*sys.builtin_module_names, *_ALWAYS_LIBRARIES):
        return module_name
    # The classes of an extension may name a submodule that has no file.
    files: list[str | None] = [getattr(sys.modules.get(name), "__file__", None) for name in (module_name, top)]
    file = files[0] or files[1]
    content = None if file is None or top == "__main__" else _installed_content(file)
    return content and f"{module_name} {getattr(sys.modules.get(top), '__version__', '')} {content}"


@functools.cache
def _installed_content(file: str) -> str | None:
    path = Path(file)
    if not _is_library(file):
        return None
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.suffix == ".py" else path.name


@functools.cache
def _is_library(path: str) -> bool:
    return any(Path(path).resolve().is_relative_to(Path(folder).resolve()) for folder in _LIBRARY_FOLDERS)
