"""Checks of what users pass in: typed groups of settings, and the names of arguments.

A group of options that functions take as `**options: Unpack[Group]` is a `TypedDict`. Each key is annotated with a
pydantic `Field`, which gives its default and its description. So a function holds only what it was given.
"""

import functools
import inspect
import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any, ParamSpec, TypeVar, cast, get_args, get_type_hints

from pydantic import BaseModel, ConfigDict, ValidationError, create_model
from pydantic.fields import FieldInfo

from recbole_damf.errors import SettingsError, did_you_mean

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Group = TypeVar("Group", bound=Mapping[str, object])

logger = logging.getLogger(__name__)


class Validated(BaseModel):
    """Frozen, refuses unknown keys, and reports mistakes as one `SettingsError`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise SettingsError(_describe(error, type(self))) from None


def filled(setting: Value | None) -> Value:
    """A setting that users may leave unset, once its default has been filled in."""
    assert setting is not None
    return setting


@functools.cache
def _model_of(group: type) -> type[Validated]:
    if issubclass(group, Validated):
        return group
    fields: dict[str, Any] = {name: get_args(hint) for name, hint in get_type_hints(group, include_extras=True).items()}
    return create_model(group.__name__, __base__=Validated, **fields)


def fields_of(group: type) -> dict[str, FieldInfo]:
    return _model_of(group).model_fields


def completed(group: type[Group], given: Mapping[str, object]) -> Group:
    """Those of the given options that belong to the group, checked, and the defaults of its others."""
    own = {name: value for name, value in given.items() if name in fields_of(group)}
    return cast("Group", dict(_model_of(cast("type", group))(**own)))


def changed(group: type, given: Mapping[str, object]) -> list[str]:
    """The group's options that are given with another value than their default."""
    return [name for name, field in fields_of(group).items() if given.get(name, field.default) != field.default]


def warn_of_unused(names: Collection[str], reason: str) -> None:
    if names:
        logger.warning("Not used: %s. %s", ", ".join(f"--{name.replace('_', '-')}" for name in names), reason)


def keyword_parameters(fields: Mapping[str, FieldInfo]) -> list[inspect.Parameter]:
    return [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=field.annotation)
        for name, field in fields.items()
    ]


def taking_options(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Decorator for a function that ends in `**options: Unpack[Group]`, and whose docstring ends in its `Args`.

    It checks the options, and adds them to the signature and the docstring that `help()` and the reference show.
    """
    signature = inspect.signature(function)
    *own, options = signature.parameters.values()
    (group,) = get_args(options.annotation)
    fields = fields_of(group)
    added = keyword_parameters(fields)
    known = [parameter.name for parameter in (*own, *added) if parameter.name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        for name in keywords:
            if name not in known:
                raise SettingsError(_unknown(name, known))
        completed(group, keywords)
        return function(*arguments, **keywords)

    described = "".join(f"\n    {name}: {field.description}" for name, field in fields.items())
    checked.__doc__ = inspect.cleandoc(function.__doc__ or "") + described
    vars(checked)["__signature__"] = signature.replace(parameters=[*own, *added])
    return checked


def _unknown(name: str, known: Collection[str]) -> str:
    hint = did_you_mean(name, known) or f" Known: {', '.join(known)}."
    return f"Unknown setting '{name}'.{hint}"


def _describe(error: ValidationError, model: type[BaseModel]) -> str:
    reasons: dict[str, list[str]] = {}
    for problem in error.errors():
        key = str(problem["loc"][0]) if problem["loc"] else ""
        reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
        if problem["type"] == "extra_forbidden":
            return _unknown(key, model.model_fields)
        if problem["type"] == "missing":
            return f"The setting '{key}' is required."
        if not key or isinstance(problem.get("ctx", {}).get("error"), SettingsError):
            return f"{reason}."
        # A union reports one problem for each of its members.
        reasons.setdefault(f"{key}={problem['input']!r}", []).append(reason[0].lower() + reason[1:])
    return " ".join(f"Bad setting {setting}: {', or '.join(why)}." for setting, why in reasons.items())
