"""Lets RecBole's own models be judged as ours are: by our metrics, and on datasets that are split into files."""

import functools
from typing import Any

from recbole_damf.bridge.config.added_keys import ONLY_OURS, OUR_METRICS


def add_our_results(module: Any) -> None:
    stock = module.Trainer.evaluate

    @functools.wraps(stock)
    def evaluate(self: Any, eval_data: Any, load_best_model: bool = True, *arguments: Any, **options: Any) -> Any:
        if not (self.config[OUR_METRICS] and eval_data):
            return stock(self, eval_data, load_best_model, *arguments, **options)
        from recbole_damf.bridge.scoring.stock_metrics import our_results

        theirs = {}
        if load_best_model or not self.config[ONLY_OURS]:
            theirs = stock(self, eval_data, load_best_model, *arguments, **options)
        return ({} if self.config[ONLY_OURS] else theirs) | our_results(self, eval_data._dataset)

    module.Trainer.evaluate = evaluate


def keep_ratings(module: Any) -> None:
    """RecBole drops the ratings once it has made labels of them, and may scale them to 0 to 1."""
    for name in ("_set_label_by_threshold", "_normalize"):
        setattr(module.Dataset, name, _keeping_ratings(getattr(module.Dataset, name), module))


def _keeping_ratings(stock: Any, module: Any) -> Any:
    @functools.wraps(stock)
    def step(self: Any) -> None:
        field = self.config[OUR_METRICS] and self.config["RATING_FIELD"]
        if not field or field not in self.inter_feat or field == self.label_field:
            return stock(self)
        ratings = self.inter_feat[field].copy()
        stock(self)
        self.inter_feat[field] = ratings
        self.set_field_property(field, module.FeatureType.FLOAT, module.FeatureSource.INTERACTION, 1)

    return step


def make_missing_sessions(module: Any) -> None:
    dataset = module.SequentialDataset
    presets, change_format = dataset._benchmark_presets, dataset._change_feat_format

    def _benchmark_presets(self: Any) -> None:
        from recbole_damf.bridge.sessions import lacks_sessions

        if not lacks_sessions(self):
            presets(self)

    def _change_feat_format(self: Any) -> None:
        from recbole_damf.bridge.sessions import lacks_sessions, make_sessions

        if lacks_sessions(self):
            make_sessions(self)
        else:
            change_format(self)

    dataset._benchmark_presets, dataset._change_feat_format = _benchmark_presets, _change_feat_format
