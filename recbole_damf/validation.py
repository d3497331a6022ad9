"""The base of every typed group of settings."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from recbole_damf.errors import SettingsError, did_you_mean


class Validated(BaseModel):
    """Frozen, refuses unknown keys, and reports mistakes as one `SettingsError`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise SettingsError(_describe(error, type(self))) from None


def _describe(error: ValidationError, model: type[BaseModel]) -> str:
    reasons: dict[str, list[str]] = {}
    for problem in error.errors():
        key = str(problem["loc"][0]) if problem["loc"] else ""
        reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
        if problem["type"] == "extra_forbidden":
            hint = did_you_mean(key, model.model_fields) or f" Known: {', '.join(model.model_fields)}."
            return f"Unknown setting '{key}'.{hint}"
        if problem["type"] == "missing":
            return f"The setting '{key}' is required."
        if not key or isinstance(problem.get("ctx", {}).get("error"), SettingsError):
            return f"{reason}."
        # A union reports one problem for each of its members.
        reasons.setdefault(f"{key}={problem['input']!r}", []).append(reason[0].lower() + reason[1:])
    return " ".join(f"Bad setting {setting}: {', or '.join(why)}." for setting, why in reasons.items())
