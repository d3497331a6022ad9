"""Which settings `tune` searches, and over what ranges."""

import warnings
from collections.abc import Collection
from typing import get_args

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from recbole_damf.core.common_settings import CommonSettings, Search
from recbole_damf.errors import SettingsError, did_you_mean
from recbole_damf.tuning.options import Range, TuningOptions


def search_space(
    start: CommonSettings, held: Collection[str], options: TuningOptions, n_ratings: int
) -> dict[str, BaseDistribution]:
    """The model's declared ranges with the user's laid over them, for every setting that is not `held`."""
    fields = type(start).model_fields
    for name in options.search:
        if name not in fields:
            raise SettingsError(f"`search` names the unknown setting '{name}'.{did_you_mean(name, fields)}")
    ranges = _declared_ranges(start, options, n_ratings) | options.search
    space: dict[str, BaseDistribution] = {}
    for name, span in ranges.items():
        if name in held:
            continue
        if isinstance(span, list):
            # Optuna warns of choices that are lists, although JSON keeps them.
            with warnings.catch_warnings(action="ignore"):
                space[name] = CategoricalDistribution(span)
        elif int in (fields[name].annotation, *get_args(fields[name].annotation)):
            space[name] = IntDistribution(int(span.low), int(span.high), log=span.log, step=span.step or 1)
        else:
            space[name] = FloatDistribution(span.low, span.high, log=span.log, step=span.step)
        # A range that the setting forbids should fail now, not in some later trial.
        for value in span if isinstance(span, list) else (span.low, span.high):
            start.replace(**{name: value})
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
