"""Which settings `tune` searches, and over what ranges."""

import logging
import warnings
from collections.abc import Collection, Mapping
from typing import Any, get_args

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from recbole_damf.bridge.config.plain import stock_base
from recbole_damf.core.common_settings import CommonSettings, Search
from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.metrics.catalogue import is_error
from recbole_damf.tuning.tuning_options import Range, Span, TuningOptions

_RATE, _SIZE = Range(low=3e-4, high=3e-2, log=True), Range(low=16, high=128, step=16)
_STOCK_RANGES = {
    "BPR": {"learning_rate": _RATE, "embedding_size": _SIZE},
    "LightGCN": {
        "learning_rate": _RATE,
        "n_layers": Range(low=1, high=4),
        "reg_weight": Range(low=1e-5, high=0.1, log=True),
    },
    "EASE": {"reg_weight": Range(low=10, high=5000, log=True)},
    "ItemKNN": {"k": Range(low=10, high=500, log=True), "shrink": Range(low=0, high=200)},
}
_CHOICE_WEIGHTS = Range(low=0, high=2)
_OF_THE_LEVEL = ("calibrate", "uniform_mean", "clip_predictions")
_OF_NO_SCORE = ("refit", "log_step", "tuned_on_mcar")

Space = dict[str, BaseDistribution]

logger = logging.getLogger(__name__)


def search_space(
    start: CommonSettings, held: Collection[str], options: TuningOptions, n_ratings: int, metric: str
) -> Space:
    """The method's declared ranges with the user's laid over them, for every setting that is not `held`."""
    fields = type(start).model_fields
    for name in options.search:
        if name not in fields:
            raise SettingsError(f"`search` names the unknown setting '{name}'.{did_you_mean(name, fields)}")
        if name in (*_OF_NO_SCORE, *(("choice_weight",) if is_error(metric) else _OF_THE_LEVEL)):
            logger.warning("%s cannot move %s, so its search is idle. Choose another valid_metric.", name, metric)
    declared = _declared_ranges(start, options, n_ratings)
    if not is_error(metric):
        declared["choice_weight"] = _CHOICE_WEIGHTS
    ranges = {name: span for name, span in (declared | options.search).items() if name not in held}
    for name, span in ranges.items():
        # A range that the setting forbids should fail now, not in some later trial.
        for value in span if isinstance(span, list) else (span.low, span.high):
            start.replace(**{name: value})
    whole = [name for name, field in fields.items() if int in (field.annotation, *get_args(field.annotation))]
    return _space(ranges, whole)


def stock_ranges(model: type) -> dict[str, Range]:
    return _STOCK_RANGES.get((stock_base(model) or model).__name__, {})


def stock_search_space(model: type, start: Mapping[str, Any], held: Collection[str], options: TuningOptions) -> Space:
    """A range of whole numbers gives whole numbers, unless its setting starts from a fraction such as 0.0."""
    ranges = {name: span for name, span in (stock_ranges(model) | options.search).items() if name not in held}
    if not (stock_ranges(model) or options.search):
        raise SettingsError(
            f"{model.__name__} declares no ranges. Give some, as in --search='{{learning_rate: [0.001, 0.01]}}'."
        )
    spans = {name: span for name, span in ranges.items() if isinstance(span, Range)}
    whole = [name for name, span in spans.items() if span.low.is_integer() and span.high.is_integer()]
    return _space(ranges, [name for name in whole if not isinstance(start.get(name), float)])


def _space(ranges: Mapping[str, Span], whole_numbers: Collection[str]) -> Space:
    space: Space = {}
    for name, span in ranges.items():
        if isinstance(span, list):
            # Optuna warns of choices that are lists, although JSON keeps them.
            with warnings.catch_warnings(action="ignore"):
                space[name] = CategoricalDistribution(span)
        elif name in whole_numbers:
            space[name] = IntDistribution(int(span.low), int(span.high), log=span.log, step=span.step or 1)
        else:
            space[name] = FloatDistribution(span.low, span.high, log=span.log, step=span.step)
    if not space:
        raise SettingsError("Every searchable setting is held fixed, so there is nothing to tune. Leave one out.")
    return space


def _declared_ranges(start: CommonSettings, options: TuningOptions, n_ratings: int) -> dict[str, Range]:
    with_strength = options.tune_strength or options.objective == "mcar"
    ranges = {}
    for name, search in start.annotations(Search).items():
        follows_a_rule = isinstance(getattr(start, name), str)
        if follows_a_rule or (search.strength and not with_strength):
            continue
        unit = 1 / n_ratings if search.per_rating else 1
        ranges[name] = Range(low=search.low * unit, high=search.high * unit, log=search.log, step=search.step)
    return ranges
