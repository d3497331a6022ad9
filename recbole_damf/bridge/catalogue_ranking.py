"""RecBole's own ranking metrics over the whole catalogue, computed by RecBole's own evaluation loop."""

import copy
from types import SimpleNamespace
from typing import Any

import torch

from recbole_damf.bridge.config.rules import catalogue_metrics
from recbole_damf.bridge.loader import RatingLoader
from recbole_damf.bridge.model import Scorer
from recbole_damf.serving.predictor import Predictor

from recbole.evaluator import Collector, Evaluator
from recbole.trainer import Trainer
from recbole.utils import WandbLogger


class _Evaluation(Trainer):
    def __init__(self, config: Any, model: Scorer) -> None:
        # The stock constructor would also build an optimizer, and leave folders in the working directory.
        self.config, self.model, self.device = config, model, config["device"]
        self.test_batch_size, self.item_tensor, self.gpu_available = config["eval_batch_size"], None, False
        self.eval_collector, self.evaluator = Collector(config), Evaluator(config)
        self.wandblogger = WandbLogger(config)


def rank_catalogue(predictor: Predictor, loader: RatingLoader) -> dict[str, float]:
    config = copy.copy(loader.config)
    config.final_config_dict = config.final_config_dict | {
        "metrics": catalogue_metrics(config),
        "device": torch.device("cpu"),
    }
    evaluation = _Evaluation(config, Scorer(predictor, config))
    evaluation.eval_collector.data_collect(SimpleNamespace(dataset=loader.dataset.training_part))
    results = evaluation.evaluate(loader.for_catalogue_ranking, load_best_model=False)
    return {key: float(value) for key, value in results.items()}
