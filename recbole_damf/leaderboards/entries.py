"""The leaderboard's entries: a name, a model and its settings, all checked before anything is trained."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from recbole_damf.bridge.config.files import nest_dotted_keys, parse_value, read_configs
from recbole_damf.bridge.stock_models import check_general_recommender
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.module import RatingModule
from recbole_damf.core.weighted import WeightedSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.errors import SettingsError
from recbole_damf.methods.registry import METHODS, find
from recbole_damf.propensity.estimators import MOST_RATING_LEVELS, rating_levels
from recbole_damf.tuning.options import Span, TuningOptions

Spec = str | dict[str, Any]

REFERENCE = "MF"
# With these, the default board on stars would be too long to read.
_ONLY_ON_BINARY_BOARD = ("SNIPS", "MRDR", "DR_MSE", "StableDR", "TDR", "AS_IPS", "CVIB", "AutoDebias")
_SHOWN_WITH_FEATURES = ("BayesMF", "DAMF")
_BINARY_DEFAULTS = {"loss": "logistic", "propensity": "logistic"}
_SHARED_WITH_STOCK = (
    "epochs",
    "embedding_size",
    "learning_rate",
    "train_batch_size",
    "eval_step",
    "stopping_step",
    "use_gpu",
    "gpu_id",
)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    name: str
    model: str
    # None for RecBole's own models.
    method: type[RatingModule] | None
    values: dict[str, Any]
    # The settings that were given directly, which tuning leaves alone.
    held: frozenset[str]
    search: dict[str, Span]

    @cached_property
    def settings(self) -> CommonSettings:
        assert self.method is not None
        return self.method.Settings(**self.values)

    @property
    def uses(self) -> frozenset[str]:
        """What the entry uses beside the log: any of `mcar`, `features` and `outside_knowledge`."""
        if self.method is None:
            return frozenset()
        settings = self.settings
        marks = {
            "mcar": settings.uses_mcar,
            "features": settings.features,
            "outside_knowledge": settings.uses_outside_knowledge,
        }
        return frozenset(flag for flag, applies in marks.items() if applies)

    def with_values(self, values: Mapping[str, Any]) -> "Entry":
        return replace(self, values={**self.values, **values})


def make_entries(
    models: Sequence[Spec] | None,
    shared: Mapping[str, Any],
    has_mcar: bool,
    has_features: bool = False,
    is_binary: bool = False,
) -> list[Entry]:
    """The entries, with the reference first. Differences are taken from it.

    Args:
        models: What the user entered, or None for the default board.
        shared: Settings for every model that has them.
        has_mcar: Whether the default board can have rows that use the MCAR sample.
        has_features: Whether it can have rows that use features.
        is_binary: Whether the models will train on 0/1 labels.
    """
    defaults = _BINARY_DEFAULTS if is_binary else {}
    plainest = _entry(REFERENCE, shared, defaults)
    specs = models
    if specs is None:
        # A shared setting such as `loss: squared` may rule out some methods. They are left off, with a warning.
        common = _only(shared, list(plainest.values))
        methods = [method for method in METHODS.values() if is_binary or method.name not in _ONLY_ON_BINARY_BOARD]
        methods = [method for method in methods if _accepts(method, {**defaults, **common})]
        specs = _default_specs(methods, is_binary, has_features and "features" not in shared)
    entries = [_entry(spec, shared, defaults) for spec in specs]
    if models is None and not has_mcar:
        entries = [entry for entry in entries if "mcar" not in entry.uses]

    # The reference is the first MF that uses nothing beyond what the shared settings give every entry.
    as_plain = (entry for entry in entries if entry.model == REFERENCE and entry.uses <= plainest.uses)
    reference = next(as_plain, plainest)
    entries = [reference, *(entry for entry in entries if entry is not reference)]
    for name, count in Counter(entry.name for entry in entries).items():
        if count > 1:
            raise SettingsError(f"{count} entries are named '{name}'. Give each its own `name`.")
    return entries


def runnable_on(data: TrainingData, entries: list[Entry]) -> list[Entry]:
    """A default board without its naive-Bayes rows, if the ratings have too many levels for them."""
    by_level = [entry.name for entry in entries if entry.values.get("propensity") == "naive_bayes"]
    if not by_level or len(rating_levels(data)) <= MOST_RATING_LEVELS:
        return entries
    logger.warning(
        "Left off the board, as the ratings have more than %d levels: %s.", MOST_RATING_LEVELS, ", ".join(by_level)
    )
    return [entry for entry in entries if entry.name not in by_level]


def _accepts(method: type[RatingModule], values: Mapping[str, Any]) -> bool:
    try:
        method.Settings(**_only(values, list(method.Settings.model_fields)))
    except SettingsError as error:
        logger.warning("%s is left off the board. %s", method.name, error)
        return False
    return True


def _default_specs(methods: Sequence[type[RatingModule]], is_binary: bool, with_features: bool) -> list[Spec]:
    """The binary board has each method once. The graded one adds variants, such as a calibrated one."""
    specs: list[Spec] = []
    for method in methods:
        variants = [{}] if is_binary else _variants(method)
        if with_features and method.name in _SHOWN_WITH_FEATURES:
            variants.append({"features": True})
        specs += [{"model": method.name, **variant} for variant in variants]
    return specs


def _variants(method: type[RatingModule]) -> list[dict[str, Any]]:
    variants: list[dict[str, Any]] = [{}]
    if issubclass(method.Settings, WeightedSettings):
        variants.append({"propensity": "naive_bayes"})
    elif not method.Settings().uses_mcar:
        variants.append({"calibrate": True})
    if method.Settings.chooses_beta():
        variants.append({"beta": "auto"})
    return variants


def _entry(spec: Spec, shared: Mapping[str, Any], defaults: Mapping[str, Any]) -> Entry:
    """The entry's own settings win over shared ones, those over its file, and that over the protocol's defaults."""
    direct = _parse(spec) if isinstance(spec, str) else dict(spec)
    from_file = read_configs(direct.pop("config", ()))
    model = direct.pop("model", from_file.get("model"))
    name = direct.pop("name", None)
    search = TuningOptions(search=direct.pop("search", {})).search
    if model is None:
        raise SettingsError(f"The entry {spec} names no `model`.")
    if "seed" in direct:
        raise SettingsError(f"The entry {spec} has a `seed`. All entries share theirs: set it on the leaderboard.")

    from_file = {key: value for key, value in from_file.items() if key not in ("model", "dataset", "data_path")}
    method = find(str(model))
    if method is None:
        check_general_recommender(str(model))
        taken = _only(shared, _SHARED_WITH_STOCK)
        values = nest_dotted_keys(from_file | taken | direct)
    else:
        model, fields = method.name, list(method.Settings.model_fields)
        if unused := [key for key in from_file if key not in fields]:
            logger.warning("A leaderboard entry has no use for: %s.", ", ".join(unused))
        taken = _only(shared, fields)
        values = nest_dotted_keys(_only({**_defaults_for(method, defaults), **from_file}, fields) | taken | direct)
        method.Settings(**values)

    described = ", ".join(key if value is True else f"{key}={value}" for key, value in direct.items())
    name = name or (f"{model} ({described})" if described else model)
    return Entry(str(name), str(model), method, values, frozenset(taken | direct), search)


def _defaults_for(method: type[RatingModule], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The protocol's propensities are for the methods that weight by them."""
    weights = issubclass(method.Settings, WeightedSettings)
    return {key: value for key, value in defaults.items() if weights or key != "propensity"}


def _only(values: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in keys}


def _parse(spec: str) -> dict[str, Any]:
    """`DAMF:beta=auto:calibrate=true`"""
    model, *pairs = spec.strip().split(":")
    values = {"model": model}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise SettingsError(f"Cannot read the entry '{spec}'. Write it as MODEL or MODEL:setting=value.")
        values[key] = parse_value(key, value)
    return values
