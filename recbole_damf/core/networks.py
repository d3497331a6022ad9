"""The networks that methods train: a match of user and item, plus biases, an offset and any features."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from recbole_damf.choice.model import ChoiceModel
from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.feature_effects import FeatureEffects, widened
from recbole_damf.core.output_scaling import OutputScaling
from recbole_damf.core.scores import Score, Term
from recbole_damf.data.features import Feature, field_name
from recbole_damf.data.ratings import TrainingData, fingerprint_of
from recbole_damf.errors import DataError, SettingsError, did_you_mean
from recbole_damf.model.feature_map import FeatureMap
from recbole_damf.model.model_file import CHOICE_KEY, choice_model_in, choice_weights, keys_under
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.upgrades import COLUMNS_KEY, UNRECORDED_COLUMNS, add_weights_of_format_4

FeaturesBySide = Mapping[str, Sequence[Feature]]

OTHER_FEATURES = (
    "The dataset's features are not encoded as those that these weights were trained with, so its side tables or "
    "the choice of fields have changed. Use the original ones, train anew, or use recbole_damf.load_model, which "
    "needs no dataset and takes new ids' features."
)


def columns_checksum(features: FeaturesBySide) -> int:
    """Of what the columns mean, whichever ids have rows and however the first table spelt its values."""
    meanings = {
        side: [{**each.encoding, "origin": None} if each.encoding else each.shape[1] for each in listed]
        for side, listed in features.items()
        if listed
    }
    return int(fingerprint_of(meanings)[:15], 16)


class Network(nn.Module):
    """The weights of a model. A RecBole model and the LightningModule that trains it hold the same one."""

    def __init__(self, n_users: int, n_items: int) -> None:
        super().__init__()
        self.readout = OutputScaling(n_users, n_items)
        self.shape = n_users, n_items
        self.choice: ChoiceModel | None = None
        self.choice_weight = 0.0
        self.features: FeaturesBySide = {}
        self.ignored_features: list[str] = []
        self.columns_checksum = columns_checksum({})

    def attach(self, data: TrainingData, settings: CommonSettings) -> None:
        """Get ready to train on these ratings, from the weights as they stand."""
        if settings.features:
            if columns_checksum(data.features) != self.columns_checksum:
                if self.readout.trained:
                    raise DataError(OTHER_FEATURES)
                self.set_features(data.features)
            self.ignore_features(settings.ignored_features or [])
        self.readout.adapt_to(data, settings)
        self.choice_weight = settings.choice_weight

    def set_features(self, features: FeaturesBySide) -> None:
        """Make untrained weights for these features, in place of any earlier ones."""
        self.features = {side: tuple(listed) for side, listed in features.items() if listed}
        self.ignored_features, self.columns_checksum = [], columns_checksum(features)

    def ignore_features(self, names: Sequence[str]) -> None:
        known = [field_name(side, each) for side, listed in self.features.items() for each in listed]
        for name in sorted(set(names).difference(known)):
            hint = did_you_mean(name, known) or f" The fields are: {', '.join(known)}."
            raise SettingsError(f"ignored_features names '{name}', which is no field of this dataset.{hint}")
        self.ignored_features = list(names)

    def is_used(self, side: str) -> list[bool]:
        """For each feature of this side, whether predictions depend on it."""
        return [field_name(side, each) not in self.ignored_features for each in self.features.get(side, ())]

    def feature_maps(self) -> dict[str, Tensor]:
        """For each side, what a unit of each column adds to the predictor's bias and then to its factors."""
        return {}

    def stored_feature_maps(self) -> dict[str, FeatureMap]:
        """For the sides whose features were read from a table, since only those can be read again."""
        return {
            side: FeatureMap.of(self.features[side], self.is_used(side), weights)
            for side, weights in self.feature_maps().items()
            if all(each.encoding for each in self.features[side])
        }

    def built_with(self) -> dict[str, object]:
        """The settings that follow the data by default, and that these weights have settled already."""
        return {"ignored_features": self.ignored_features} if self.features and self.readout.trained else {}

    def predictor(self) -> Predictor:
        """A copy of the model as it stands, which predicts in the data's own units."""
        predictor = self.rating_predictor()
        if self.choice_weight:
            if self.choice is None and self.readout.trained:
                raise SettingsError(
                    f"choice_weight={self.choice_weight:g} needs a choice model, and these weights were trained "
                    "without one. Train with that setting, or set it to 0."
                )
            predictor.choice, predictor.choice_weight = self.choice, self.choice_weight
        return predictor

    def rating_predictor(self) -> Predictor:
        """The same without the choice model."""
        raise NotImplementedError

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.features:
            destination[prefix + COLUMNS_KEY] = torch.tensor(self.columns_checksum)
        # The choice model's size depends on the data, so it cannot be held in buffers.
        if self.choice is not None and self.choice_weight:
            destination.update(choice_weights(self.choice, prefix))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        add_weights_of_format_4(state_dict, prefix)
        stored = state_dict.pop(prefix + COLUMNS_KEY, None)
        if stored is not None and stored.tolist() not in (self.columns_checksum, UNRECORDED_COLUMNS):
            raise DataError(OTHER_FEATURES if self.features else "These weights need features: true. Set it.")
        self.choice = choice_model_in(state_dict, prefix, self.shape) or self.choice
        for name in keys_under(prefix + CHOICE_KEY, state_dict):
            del state_dict[prefix + CHOICE_KEY + name]
        super()._load_from_state_dict(state_dict, prefix, *others)


class ScoringNetwork(Network):
    """`match(u, i) + b_u + b_i + offset`, trained by gradient steps. Subclasses supply the match."""

    def __init__(self, n_users: int, n_items: int, biases: bool = True, offset: float | None = 0.0) -> None:
        super().__init__(n_users, n_items)
        self.has_biases, self.has_offset = biases, offset is not None
        self.feature_effects = nn.ModuleDict()
        if biases:
            self.user_bias = nn.Parameter(torch.zeros(n_users, 1))
            self.item_bias = nn.Parameter(torch.zeros(n_items, 1))
        if offset is not None:
            self.offset = nn.Parameter(torch.tensor(offset))

    def embeddings(self) -> tuple[Tensor, Tensor]:
        """The user and item tables whose product is the match."""
        raise NotImplementedError

    def match_parameters(self) -> list[nn.Parameter]:
        raise NotImplementedError

    def unrated_embeddings(self) -> tuple[Tensor, Tensor]:
        """The tables to take ids without ratings from. What training did to their own weights says nothing."""
        users, items = map(torch.zeros_like, self.embeddings())
        return users, items

    def set_features(self, features: FeaturesBySide) -> None:
        super().set_features(features)
        table = self.embeddings()[0]
        effects = {side: FeatureEffects(listed, table.shape[1]) for side, listed in self.features.items()}
        self.feature_effects = nn.ModuleDict(effects).to(table.device)

    def ignore_features(self, names: Sequence[str]) -> None:
        if list(names) != self.ignored_features:
            super().ignore_features(names)
            for side, effects in self._effects().items():
                effects.use(self.is_used(side))

    def feature_maps(self) -> dict[str, Tensor]:
        return self.readout.feature_maps({side: effects.linear_map() for side, effects in self._effects().items()})

    def _effects(self) -> dict[str, FeatureEffects]:
        return {side: each for side, each in self.feature_effects.items() if isinstance(each, FeatureEffects)}

    def attach(self, data: TrainingData, settings: CommonSettings) -> None:
        super().attach(data, settings)
        if self.has_offset and getattr(settings, "start_at_mean", False) and not self.readout.trained:
            mean = self.readout.scale.to_stars(float(data.tamed(data.train).values.mean()))
            self.offset.data.fill_(settings.loss_function.score_of(mean))

    def score(self) -> Score:
        """The users x items matrix of the network's outputs, which is never formed."""
        return Score((self._term(),))

    @torch.no_grad()
    def frozen(self) -> Score:
        """The score as a constant, for a loss that must not move this network."""
        return Score((self._term().detached(),))

    def penalised_parameters(self) -> list[nn.Parameter]:
        biases = [self.user_bias, self.item_bias] if self.has_biases else []
        return [*self.match_parameters(), *biases, *self.feature_effects.parameters()]

    def parameter_groups(self, penalty: float) -> list[dict[str, Any]]:
        """Adam's coupled weight decay is the gradient of `penalty / 2` times the squared tables."""
        groups: list[dict[str, Any]] = [{"params": self.penalised_parameters(), "weight_decay": penalty}]
        return [*groups, {"params": [self.offset]}] if self.has_offset else groups

    @torch.no_grad()
    def rating_predictor(self) -> Predictor:
        users, items = self.embeddings()
        seen_users, seen_items = self.readout.user_counts[:, None] > 0, self.readout.item_counts[:, None] > 0
        if not (seen_users.all() and seen_items.all()):
            unrated_users, unrated_items = self.unrated_embeddings()
            users, items = users.where(seen_users, unrated_users), items.where(seen_items, unrated_items)
        users, user_bias = self._with_features("user", users, self.user_bias * seen_users)
        items, item_bias = self._with_features("item", items, self.item_bias * seen_items)
        return self.readout.predictor(users, items, user_bias, item_bias, self.offset)

    def _term(self) -> Term:
        users, items = map(widened, self.embeddings())
        if not self.has_biases:
            return Term(users, items)
        users, user_bias = self._with_features("user", users, widened(self.user_bias))
        items, item_bias = self._with_features("item", items, widened(self.item_bias))
        return Term(users, items, (user_bias, item_bias + widened(self.offset) if self.has_offset else item_bias))

    def _with_features(self, side: str, factors: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        if side not in self.feature_effects:
            return factors, bias
        return self.feature_effects[side](factors, bias)


class FactorModel(ScoringNetwork):
    """Matrix factorisation: each user and item has a row of free factors."""

    def __init__(
        self, n_users: int, n_items: int, size: int, biases: bool, offset: float | None, generator: torch.Generator
    ) -> None:
        super().__init__(n_users, n_items, biases, offset)
        self.user_factors = nn.Parameter(nn.init.xavier_uniform_(torch.empty(n_users, size), generator=generator))
        self.item_factors = nn.Parameter(nn.init.xavier_uniform_(torch.empty(n_items, size), generator=generator))

    def embeddings(self) -> tuple[Tensor, Tensor]:
        return self.user_factors, self.item_factors

    def match_parameters(self) -> list[nn.Parameter]:
        return [self.user_factors, self.item_factors]

    @torch.no_grad()
    def limit_(self, bound: float) -> None:
        """Shrink rows until no `u . v` can exceed `bound` in size."""
        for table in (self.user_factors, self.item_factors):
            table.mul_((bound**0.5 / table.norm(dim=1, keepdim=True)).clamp_(max=1))
