"""The RecBole face of a method. It holds the trained predictor; the LightningModule does the training."""

import functools
from typing import Any, ClassVar

import torch
from torch import Tensor

from recbole_damf.bridge.config.rules import settings_of
from recbole_damf.core.method import Method
from recbole_damf.errors import DataError
from recbole_damf.serving.predictor import Predictor

from recbole.model.abstract_recommender import GeneralRecommender
from recbole.utils import InputType

# Set in the config that is rebuilt from a model file.
TRAINED_IDS = "trained_ids"


class RatingModel(GeneralRecommender):
    """RecBole numbers ids from 1. Its padding id 0 becomes the predictor's unknown id, -1."""

    input_type = InputType.POINTWISE
    method: ClassVar[type[Method]]

    def __init__(self, config: Any, dataset: Any) -> None:
        super().__init__(config, dataset)
        if config[TRAINED_IDS] and config[TRAINED_IDS] != dataset.ids_fingerprint():
            raise DataError(
                f"The dataset {config['data_path']} has changed since this model was trained, so its ids no "
                "longer match. Train anew, or use recbole_damf.load_model, which needs no dataset."
            )
        self.network = self.method.build_network(dataset.study.training, settings_of(config))

    @property
    def predictor(self) -> Predictor:
        return self.network.predictor()

    def predict(self, interaction: Any) -> Tensor:
        return self.predictor(interaction[self.USER_ID] - 1, interaction[self.ITEM_ID] - 1)

    def full_sort_predict(self, interaction: Any) -> Tensor:
        return _catalogue_scores(self.predictor, interaction[self.USER_ID])


class Scorer(torch.nn.Module):
    """A predictor as RecBole's ranking evaluation calls it, with no clipping to create ties."""

    def __init__(self, predictor: Predictor, config: Any) -> None:
        super().__init__()
        self.predictor, self._user, self._item = predictor, config["USER_ID_FIELD"], config["ITEM_ID_FIELD"]

    def predict(self, interaction: Any) -> Tensor:
        return self.predictor.score(interaction[self._user] - 1, interaction[self._item] - 1).cpu()

    def full_sort_predict(self, interaction: Any) -> Tensor:
        return _catalogue_scores(self.predictor, interaction[self._user]).cpu()


def _catalogue_scores(predictor: Predictor, users: Tensor) -> Tensor:
    return torch.nn.functional.pad(predictor.score_all_items(users - 1), (1, 0), value=-torch.inf).view(-1)


@functools.cache
def model_class(method: type[Method]) -> type[RatingModel]:
    # Under this module name, pickle finds the class again through our import hook.
    home = f"recbole.model.general_recommender.{method.name.lower()}"
    return type(method.name, (RatingModel,), {"method": method, "__module__": home, "__doc__": method.__doc__})
