"""The leaderboard's entries: a name, a model and its settings, all checked before anything is trained."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from recbole_damf.bridge import stock_models
from recbole_damf.bridge.config.files import nest_dotted_keys, parse_value, read_configs
from recbole_damf.bridge.config.plain import MissingPackageError, model_named
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.module import RatingModule
from recbole_damf.core.weighted import WeightedSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.errors import SettingsError
from recbole_damf.leaderboards.protocols import PROTOCOLS, Graded
from recbole_damf.methods.registry import METHODS, OTHER_MODELS, method_of
from recbole_damf.propensity.estimators import MOST_RATING_LEVELS, rating_levels
from recbole_damf.tuning.tuning_options import Span, TuningOptions

Spec = str | type | dict[str, Any]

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
    # The class of a RecBole model, or else why it cannot be had.
    stock: type | None = None
    obstacle: str | None = None

    @cached_property
    def settings(self) -> CommonSettings:
        assert self.method is not None
        return self.method.Settings(**self.values)

    @property
    def uses(self) -> frozenset[str]:
        """What the entry uses beside the log: any of `mcar`, `features` and `outside_knowledge`."""
        if self.method is None:
            return frozenset(["features"] if self.values.get("features") else [])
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
    protocol: Graded = PROTOCOLS["graded"],
) -> list[Entry]:
    """The entries. If the protocol's reference is a method, it comes first.

    Args:
        models: What the user entered, or None for the default board.
        shared: Settings for every model that has them.
        has_mcar: Whether the default board can have rows that use the MCAR sample.
        has_features: Whether it can have rows that use features.
        protocol: It gives the default rows and settings.
    """
    make = partial(_entry, shared=shared, defaults=protocol.settings, has_features=has_features)
    plainest = make("MF")
    specs = models
    if specs is None:
        # A shared setting such as `loss: squared` may rule out some methods. They are left off, with a warning.
        common = {**protocol.settings, **_only(shared, list(plainest.values))}
        methods = [method for method in METHODS.values() if protocol.takes(method) and _accepts(method, common)]
        specs = [*protocol.default_specs(methods, has_features and "features" not in shared), *OTHER_MODELS]
    entries = list(map(make, specs))
    if models is None and not has_mcar:
        entries = [entry for entry in entries if "mcar" not in entry.uses]

    if protocol.reference == plainest.model:
        # The reference is the first MF that uses nothing beyond what the shared settings give every entry.
        as_plain = (entry for entry in entries if entry.method is plainest.method and entry.uses <= plainest.uses)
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


def _entry(spec: Spec, shared: Mapping[str, Any], defaults: Mapping[str, Any], has_features: bool) -> Entry:
    """The entry's own settings win over shared ones, those over its file, and that over the protocol's defaults."""
    direct = _as_mapping(spec)
    from_file = read_configs(direct.pop("config", ()))
    model = direct.pop("model", from_file.get("model"))
    name = direct.pop("name", None)
    search = TuningOptions(search=direct.pop("search", {})).search
    if model is None:
        raise SettingsError(f"The entry {spec} names no `model`.")
    if "seed" in direct:
        raise SettingsError(f"The entry {spec} has a `seed`. All entries share theirs: set it on the leaderboard.")

    from_file = {key: value for key, value in from_file.items() if key not in ("model", "dataset", "data_path")}
    described = ", ".join(key if value is True else f"{key}={value}" for key, value in direct.items())

    def named(model: str) -> str:
        return str(name or (f"{model} ({described})" if described else model))

    try:
        found = model_named(model)
    except MissingPackageError as error:
        return Entry(named(model), model, None, direct, frozenset(), search, obstacle=str(error))
    if method_of(found):
        raise SettingsError(f"{found.__name__} extends our model for RecBole. For a board, extend its Method instead.")
    if not issubclass(found, RatingModule):
        model, method, stock = found.__name__, None, found
        stock_models.check_settings(stock, [*nest_dotted_keys(direct), *search])
        taken = _only(shared, [key for key in _SHARED_WITH_STOCK if not stock_models.unread(stock, [key])])
        takes_features = has_features and shared.get("features", True) and stock_models.wants_features(stock)
        values = nest_dotted_keys(({"features": True} if takes_features else {}) | from_file | taken | direct)
        stock_models.config_of(stock, values)
    else:
        method, stock = found, None
        model, fields = method.name, list(method.Settings.model_fields)
        if unused := [key for key in from_file if key not in fields]:
            logger.warning("A leaderboard entry has no use for: %s.", ", ".join(unused))
        taken = _only(shared, fields)
        values = nest_dotted_keys(_only({**_defaults_for(method, defaults), **from_file}, fields) | taken | direct)
        method.Settings(**values)
    return Entry(named(model), model, method, values, frozenset(taken | direct), search, stock)


def _defaults_for(method: type[RatingModule], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The protocol's propensities are for the methods that weight by them."""
    weights = issubclass(method.Settings, WeightedSettings)
    return {key: value for key, value in defaults.items() if weights or key != "propensity"}


def _only(values: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in keys}


def _as_mapping(spec: Spec) -> dict[str, Any]:
    """As text, an entry is like `DAMF:beta=auto:calibrate=true`."""
    if not isinstance(spec, str):
        return {"model": spec} if isinstance(spec, type) else dict(spec)
    model, *pairs = spec.strip().split(":")
    values = {"model": model}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise SettingsError(f"Cannot read the entry '{spec}'. Write it as MODEL or MODEL:setting=value.")
        values[key] = parse_value(key, value)
    return values
