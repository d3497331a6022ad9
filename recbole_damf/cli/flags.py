"""Flags made from typed options, and RecBole's free `--key=value` settings."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

from recbole_damf.validation import fields_of

TAKES_SETTINGS = {"ignore_unknown_options": True, "allow_extra_args": True}
_TYPES: dict[Any, Any] = {int: int, float: float, Path: click.Path()}


def flag(name: str, *short: str, **options: Any) -> Callable[[Any], Any]:
    """RecBole's users write `--data_path`, and everyone else `--data-path`. Both work."""
    spellings = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
    return click.option(name, *short, *spellings, **options)


def flags_of(
    group: type, only: Sequence[str] = (), without: Sequence[str] = (), unset_as_the_log: Sequence[str] = ()
) -> Callable[[Any], Any]:
    """Flags that default to None, so that `given` can tell which the user set."""

    def decorate(command: Any) -> Any:
        for name in reversed([name for name in only or fields_of(group) if name not in without]):
            field = fields_of(group)[name]
            kind, shown = field.annotation, "" if field.default is None else f"  [default: {field.default}]"
            if name in unset_as_the_log:
                shown = "  [default: as for the log]"
            if kind is bool:
                dashed = name.replace("_", "-")
                spelling = f"--{dashed}/--no-{dashed}" if field.default else f"--{dashed}"
                option = click.option(name, spelling, is_flag=True, default=None, help=field.description)
            else:
                members = [member for member in get_args(kind) or [kind] if member is not type(None)]
                choices = members if get_origin(kind) is Literal else _choices_in(members[0])
                parsed = click.Choice(choices) if choices else _TYPES.get(members[0], str)
                option = flag(name, type=parsed, help=f"{field.description}{shown}")
            command = option(command)
        return command

    return decorate


def _choices_in(kind: object) -> Sequence[str]:
    return get_args(kind) if get_origin(kind) is Literal else ()


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def free_settings() -> dict[str, Any]:
    """What the command's own flags left over: `--key=value` or `--key value`."""
    from recbole_damf.bridge.config.files import parse_value

    words, settings = list(click.get_current_context().args), {}
    while words:
        word = words.pop(0)
        key, equals, value = word.removeprefix("--").partition("=")
        if not word.startswith("--") or not key:
            raise click.UsageError(f"Cannot read '{word}'. Write settings as --key=value.")
        if not equals:
            value = words.pop(0) if words and not words[0].startswith("--") else "true"
        key = key.replace("-", "_")
        if key in settings:
            raise click.UsageError(f"--{key} is given twice. Keep one.")
        settings[key] = parse_value(key, value)
    return settings


def config_files_in(values: Sequence[str]) -> list[str]:
    """RecBole separates several files by spaces."""
    return [name for value in values for name in ([value] if Path(value).is_file() else value.split())]


model_flag = flag("model", "-m", help="BayesMF, DAMF, MF, MF_IPS, MF_DR and others; see docs/methods.md.")
dataset_flag = flag("dataset", "-d", help="Name of a dataset in --data_path (default: the folder `dataset`).")
config_files_flag = flag(
    "config_files", multiple=True, help="YAML files of settings: your own, or ours such as paper/coat-damf.yaml."
)
