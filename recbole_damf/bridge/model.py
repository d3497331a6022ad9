"""The RecBole face of a method. It owns the network that Lightning trains."""

import functools
import logging
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from recbole_damf.bridge.config.rules import settings_of
from recbole_damf.bridge.dataset import RatingDataset
from recbole_damf.bridge.embeddings import embedding_of, follow_tables
from recbole_damf.bridge.reading.parts import TRAIN
from recbole_damf.bridge.reading.side_tables import SIDES, features_by_old_rules
from recbole_damf.core.module import RatingModule
from recbole_damf.core.networks import OTHER_FEATURES, columns_checksum
from recbole_damf.data.ratings import fingerprint_of
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.model.model_file import ModelFile, keys_under
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.upgrades import COLUMNS_KEY, OLD_FEATURE_RULES, UNRECORDED_COLUMNS

from recbole.config import Config
from recbole.data.interaction import Interaction
from recbole.model.abstract_recommender import GeneralRecommender
from recbole.utils import InputType

# Set in the config that is rebuilt from a model file.
TRAINED_IDS = "trained_ids"
STORED_BIASES = "stored_biases"
# In stars.
_ROUNDING = 1e-4

logger = logging.getLogger(__name__)


class RatingModel(GeneralRecommender):
    """RecBole numbers ids from 1. Its padding id 0 becomes the predictor's unknown id, -1."""

    input_type = InputType.POINTWISE
    method: ClassVar[type[RatingModule]]

    def __init__(self, config: Config, dataset: RatingDataset) -> None:
        super().__init__(config, dataset)
        if not isinstance(dataset, RatingDataset) or not issubclass(config.model_class, RatingModel):
            raise SettingsError(
                f"This config or dataset was made for another model than recbole-damf's {self.method.name}. "
                "Build your own class directly, as Class(config, dataset), or make both anew for this model."
            )
        self.ids_fingerprint = fingerprint_of(dataset.ids())
        self._is_from_file = bool(config[TRAINED_IDS])
        if self._is_from_file and config[TRAINED_IDS] != self.ids_fingerprint:
            raise DataError(
                f"The dataset {config['data_path']} has changed since this model was trained, so its ids no "
                "longer match. Train anew, or use recbole_damf.load_model, which needs no dataset."
            )
        # Scripts also pass the whole dataset, whose test ratings the network must not meet.
        training_part = dataset if dataset.part else dataset.parts.get(TRAIN, dataset)
        self.network = self.method.build_network(training_part.training_data(), settings_of(config, self.method))
        # The parts of a dataset share one mapping of features.
        self._feature_source = (config, dataset.features, dataset.ids()) if dataset.features else None

    def follow_stored_features(self, weights: Mapping[str, Tensor], prefix: str) -> None:
        """If these weights are for the features that release 0.2 made, the model and its dataset turn to those."""
        # A script may hand over an old file's weights, which no upgrade has marked.
        stored: object = UNRECORDED_COLUMNS if keys_under(f"{prefix}feature_effects.", weights) else None
        stored = weights[prefix + COLUMNS_KEY].tolist() if prefix + COLUMNS_KEY in weights else stored
        if self._feature_source is None or stored in (None, self.network.columns_checksum):
            return
        config, features, ids = self._feature_source
        old = features_by_old_rules(config, dict(zip(SIDES, ids, strict=True)))
        if (
            stored in (UNRECORDED_COLUMNS, columns_checksum(old))
            and columns_checksum(old) != self.network.columns_checksum
        ):
            logger.info("These weights go back to release 0.2, so the features are read by its rules.")
            features.update(old)
            config[OLD_FEATURE_RULES] = True
            self.network.set_features(old)

    def load_other_parameter(self, parameters: Mapping[str, Any] | None) -> None:
        """Release 0.2 kept no record of its features, but other ones show in the biases that they give."""
        others = dict(parameters or {})
        if stored := others.pop(STORED_BIASES, None):
            predictor = self.predictor
            for bias, expected in zip((predictor.user_bias, predictor.item_bias), stored, strict=True):
                if not torch.allclose(bias.cpu(), expected, rtol=0, atol=_ROUNDING * self.network.readout.scale.unit):
                    raise DataError(OTHER_FEATURES)
        super().load_other_parameter(others)

    @property
    def predictor(self) -> Predictor:
        """A copy of the model as it stands."""
        return self.network.predictor()

    def predict(self, interaction: Interaction) -> Tensor:
        return self.predictor(interaction[self.USER_ID] - 1, interaction[self.ITEM_ID] - 1)

    def full_sort_predict(self, interaction: Interaction) -> Tensor:
        return catalogue_scores(self.predictor, interaction[self.USER_ID])

    def forward(self, user: Tensor, item: Tensor) -> Tensor:
        return self.predict(Interaction({self.USER_ID: user, self.ITEM_ID: item}))

    def calculate_loss(self, interaction: Interaction) -> Tensor:
        raise SettingsError(
            f"{self.method.name} has no loss over one batch of ratings, so a loop of your own cannot train it. Use "
            "trainer.fit. For another loss, subclass the Method and pass it to recbole_damf.register."
        )

    @property
    def user_embedding(self) -> nn.Embedding:
        return embedding_of(self.network, "user")

    @property
    def item_embedding(self) -> nn.Embedding:
        return embedding_of(self.network, "item")

    def get_user_embedding(self, user: Tensor) -> Tensor:
        return self.user_embedding(user)

    def get_item_embedding(self, item: Tensor) -> Tensor:
        return self.item_embedding(item)

    def load_state_dict(self, state_dict: Mapping[str, Any], *arguments: Any, **options: Any) -> Any:
        self.follow_stored_features(state_dict, "network.")
        try:
            return super().load_state_dict(state_dict, *arguments, **options)
        except RuntimeError as error:
            if not self._is_from_file:
                raise
            raise DataError(f"The weights do not fit the model that its file describes. {error}") from error

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        follow_tables(self.network)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("user_embedding", "item_embedding"):
            # As a new submodule, it would be neither trained nor used.
            getattr(self, name).weight = value.weight
        else:
            super().__setattr__(name, value)

    def overrides(self, *names: str) -> bool:
        """Whether a user's subclass has its own version of any of these methods."""
        return any(getattr(type(self), name) is not getattr(RatingModel, name) for name in names)


def other_parameters(stored: ModelFile) -> dict[str, Any] | None:
    """What `load_other_parameter` checks, for a file whose weights do not say which features they are for."""
    if stored.state_dict.get(f"network.{COLUMNS_KEY}") != UNRECORDED_COLUMNS:
        return None
    return {STORED_BIASES: (stored.predictor.user_bias, stored.predictor.item_bias)}


def catalogue_scores(predictor: Predictor, users: Tensor) -> Tensor:
    """Each user's score for every item, flat and with the padding item, as `full_sort_predict` gives them."""
    scores = predictor.ranking_scores_of_all_items(users.view(-1) - 1)
    return nn.functional.pad(scores, (1, 0), value=-torch.inf).view(-1)


@functools.cache
def model_class(method: type[RatingModule]) -> type[RatingModel]:
    # Under this module name, pickle finds the class again through our import hook.
    home = f"recbole.model.general_recommender.{method.name.lower()}"
    return type(method.name, (RatingModel,), {"method": method, "__module__": home, "__doc__": method.__doc__})
