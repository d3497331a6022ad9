"""Keeps RecBole's splits and ranking metrics from giving wrong numbers, for stock models as for ours."""

import functools
from typing import Any

from recbole_damf.bridge.config.added_keys import EXACT_TIMES, OUR_METRICS


def check_splits(module: Any) -> None:
    dataset = module.Dataset
    change_format, build = dataset._change_feat_format, dataset.build

    @functools.wraps(change_format)
    def _change_feat_format(self: Any) -> None:
        from recbole_damf.bridge.split_checks import order_by_exact_times

        if self.config[EXACT_TIMES]:
            order_by_exact_times(self)
        change_format(self)

    @functools.wraps(build)
    def checked_build(self: Any) -> Any:
        from recbole_damf.bridge.split_checks import warn_of_repeats

        parts = build(self)
        warn_of_repeats(self, parts)
        if self.config[OUR_METRICS]:
            for place, part in enumerate(parts):
                part.place_among_parts = place, parts
        return parts

    dataset._change_feat_format, dataset.build = _change_feat_format, checked_build


def mend_ranking_loaders(module: Any) -> None:
    for loader in (module.FullSortEvalDataLoader, module.NegSampleEvalDataLoader):
        loader.__init__ = _minding_random_items(loader.__init__)


def _minding_random_items(stock: Any) -> Any:
    @functools.wraps(stock)
    def __init__(self: Any, config: Any, dataset: Any, sampler: Any, *arguments: object, **options: object) -> None:
        from recbole_damf.bridge.split_checks import mind_random_items

        stock(self, config, dataset, sampler, *arguments, **options)
        mind_random_items(self, dataset, sampler)

    return __init__
