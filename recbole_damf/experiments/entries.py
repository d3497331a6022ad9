"""The leaderboard's entries: a name, a model and its settings, all checked before anything is trained."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from recbole_damf.bridge.config.files import nest_dotted_keys, parse_value, read_configs
from recbole_damf.bridge.stock import check_general_recommender
from recbole_damf.core.method import Method
from recbole_damf.core.settings import Settings
from recbole_damf.errors import SettingsError
from recbole_damf.experiments.options import Range, TuningOptions
from recbole_damf.methods.registry import METHODS, find

REFERENCE = "MF"
_SHARED_WITH_STOCK = ("epochs", "embedding_size", "learning_rate", "train_batch_size", "eval_step", "stopping_step")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    name: str
    model: str
    # None for RecBole's own models.
    method: type[Method] | None
    values: dict[str, Any]
    # The settings that were given directly, which tuning leaves alone.
    held: frozenset[str]
    search: dict[str, Range]

    @property
    def settings(self) -> Settings:
        assert self.method is not None
        return self.method.Settings(**self.values)

    @property
    def uses_mcar(self) -> bool:
        return self.method is not None and self.settings.uses_mcar

    def with_values(self, values: Mapping[str, Any]) -> "Entry":
        return replace(self, values={**self.values, **values})


def make_entries(
    models: Sequence[str | dict[str, Any]] | None, shared: Mapping[str, Any], has_mcar: bool
) -> list[Entry]:
    """The reference, from which differences are taken, comes first."""
    entries = [_entry(spec, shared) for spec in (_default_specs() if models is None else models)]
    if models is None and not has_mcar:
        entries = [entry for entry in entries if not entry.uses_mcar]
    plain = (entry for entry in entries if entry.model == REFERENCE and not entry.uses_mcar)
    reference = next(plain, None) or _entry(REFERENCE, shared)
    entries = [reference, *(entry for entry in entries if entry is not reference)]
    for name, count in Counter(entry.name for entry in entries).items():
        if count > 1:
            raise SettingsError(f"{count} entries are named '{name}'. Give each its own `name`.")
    return entries


def _default_specs() -> list[dict[str, Any]]:
    """Each method, and each of its variants that differs in kind."""
    specs: list[dict[str, Any]] = []
    for name, method in METHODS.items():
        specs.append({"model": name})
        if "propensity" in method.Settings.model_fields:
            specs.append({"model": name, "propensity": "naive_bayes"})
        elif not method.Settings().uses_mcar:
            specs.append({"model": name, "calibrate": True})
        if method.Settings.chooses_beta():
            specs.append({"model": name, "beta": "auto"})
    return specs


def _entry(spec: str | dict[str, Any], shared: Mapping[str, Any]) -> Entry:
    direct = _parse(spec) if isinstance(spec, str) else dict(spec)
    from_file = read_configs(direct.pop("config", ()))
    model, name = direct.pop("model", from_file.get("model")), direct.pop("name", None)
    if model is None:
        raise SettingsError(f"The entry {spec} names no `model`.")
    search = TuningOptions(search=direct.pop("search", {})).search
    method = find(str(model))
    model = method.name if method else str(model)
    from_file = {key: value for key, value in from_file.items() if key not in ("model", "dataset", "data_path")}
    if method:
        fields = method.Settings.model_fields
        if unused := [key for key in from_file if key not in fields]:
            logger.warning("A leaderboard entry has no use for: %s.", ", ".join(unused))
        from_file = {key: value for key, value in from_file.items() if key in fields}
    else:
        check_general_recommender(model)
    taken = {key: value for key, value in shared.items() if key in (fields if method else _SHARED_WITH_STOCK)}
    if "seed" in direct:
        raise SettingsError(f"The entry {spec} has a `seed`. All entries share theirs: set it on the leaderboard.")
    values = nest_dotted_keys(from_file | taken | direct)
    if method:
        method.Settings(**values)
    described = ", ".join(key if value is True else f"{key}={value}" for key, value in direct.items())
    name = name or (f"{model} ({described})" if described else model)
    return Entry(str(name), model, method, values, frozenset(taken | direct), search)


def _parse(spec: str) -> dict[str, Any]:
    """`DAMF:beta=auto:calibrate=true`"""
    model, *pairs = spec.strip().split(":")
    for pair in pairs:
        if "=" not in pair:
            raise SettingsError(f"Cannot read the entry '{spec}'. Write it as MODEL or MODEL:setting=value.")
    parted = (pair.partition("=") for pair in pairs)
    return {"model": model, **{key: parse_value(key, value) for key, _, value in parted}}
