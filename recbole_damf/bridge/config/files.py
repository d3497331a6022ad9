"""Settings as text: YAML files, the configs that ship with the package, and `--key=value` flags.

Nothing here is evaluated as code.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.io.notes import never_advising
from recbole_damf.io.tables import text
from recbole_damf.io.tables.sources import on_disk

FileName = str | PathLike[str]

_PACKAGE = Path(__file__).parents[2]
# A wheel holds the configs inside the package, and a checkout beside it.
_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
# Values that are names, however much they look like numbers.
_TEXT_KEYS = ("model", "dataset", "data_path", "checkpoint_dir", "resume")


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` as a number, as RecBole does."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789.")
)


def config_path(name: FileName) -> str:
    """The path of a config, for RecBole's `config_file_list`.

    >>> Path(config_path("paper/coat-damf.yaml")).is_file()
    True

    Args:
        name: Your own file, or one that ships with us, such as `paper/coat-damf.yaml`.
    """
    path = Path(name)
    if path.is_file():
        return str(path)
    shipped = {file.relative_to(_CONFIGS).as_posix(): file for file in _CONFIGS.rglob("*.yaml")}
    wanted = path.as_posix().removeprefix("configs/")
    if wanted not in shipped:
        raise SettingsError(f"There is no config file {name}.{did_you_mean(wanted, shipped) or ' Check the path.'}")
    return str(shipped[wanted])


def read_configs(names: FileName | Iterable[FileName]) -> dict[str, Any]:
    """Later files win."""
    values: dict[str, Any] = {}
    for name in [names] if isinstance(names, str | PathLike) else names:
        source = on_disk(Path(config_path(name)))
        with never_advising(["encoding"]):
            content = "".join(line for _, line in text.lines(source, text.detect_encoding(source, None)))
        try:
            found = yaml.load(content.rstrip("\x1a"), _Loader)
        except (yaml.YAMLError, ValueError, RecursionError) as error:
            mark = getattr(error, "problem_mark", None)
            where = f"{name}, line {mark.line + 1}" if mark else name
            raise SettingsError(f"{where}: not valid YAML ({getattr(error, 'problem', error)}). Correct it.") from None
        if not isinstance(found, dict | None) or not all(isinstance(key, str) for key in found or ()):
            raise SettingsError(f"{name} must hold lines of `setting: value`. Correct it.")
        values |= found or {}
    return values


def parse_value(key: str, value: str) -> Any:
    """A flag's value, written as in Python (RecBole's way) or as in YAML."""
    if key in _TEXT_KEYS or not value:
        return value
    try:
        return ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        pass
    try:
        parsed = yaml.load(value, _Loader)
    except (yaml.YAMLError, ValueError):
        return value
    return parsed if isinstance(parsed, bool | int | float | list | dict | None) else value


def nest_dotted_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """`lightning.devices` goes into `lightning`, beside what is already there."""
    nested = {key: value for key, value in values.items() if "." not in str(key)}
    for key in [key for key in values if key not in nested]:
        outer, _, inner = str(key).partition(".")
        if not isinstance(nested.get(outer), Mapping | None):
            raise SettingsError(f"'{key}' needs `{outer}` to be a mapping, and it is {nested[outer]!r}.")
        nested[outer] = nest_dotted_keys({**(nested.get(outer) or {}), inner: values[key]})
    return nested
