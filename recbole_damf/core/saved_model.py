"""From a trained network to its model file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.core.networks import Network
from recbole_damf.data.ratings import Ratings, Study, TrainingData, fingerprint_of
from recbole_damf.errors import SettingsError
from recbole_damf.model.model_file import ModelFile
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.model.residuals import Residuals


@dataclass(frozen=True)
class Catalogue:
    """What a model file records of a dataset besides its training ratings. It holds no rating's value."""

    # Nothing that a user has rated should be recommended.
    rated: Sequence[Ratings]
    # The users' and the items' own ids. Unset: their numbers.
    ids: tuple[Sequence[str], Sequence[str]] | None = None
    item_titles: Sequence[str] | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Study | TrainingData) -> Self:
        if isinstance(source, TrainingData):
            return cls([_pairs_of(part) for part in (source.valid, source.mcar) if part])
        rated = [_pairs_of(part) for part in source.parts[1:]]
        return cls(rated, (source.user_ids, source.item_ids), source.item_titles, source.reading)

    @cached_property
    def ids_fingerprint(self) -> str | None:
        return self.ids and fingerprint_of([list(side) for side in self.ids])


def _pairs_of(ratings: Ratings) -> Ratings:
    return Ratings(ratings.users, ratings.items, np.zeros_like(ratings.values))


def model_file_of(
    name: str,
    settings: CommonSettings,
    network: Network,
    predictor: Predictor,
    data: TrainingData,
    catalogue: Catalogue,
) -> ModelFile:
    users, items = catalogue.ids or (range(data.n_users), range(data.n_items))
    return ModelFile(
        model=name,
        settings=storable(settings),
        beta_rule=None,
        uses_mcar=settings.uses_mcar,
        predictor=predictor,
        user_ids=list(map(str, users)),
        item_ids=list(map(str, items)),
        rated=RatedItems.of(data.train, catalogue.rated, data.n_users, data.n_items),
        config={},
        state_dict={key: tensor.cpu() for key, tensor in network.state_dict(prefix="network.").items()},
        item_titles=None if catalogue.item_titles is None else list(catalogue.item_titles),
        reading=dict(catalogue.reading),
        residuals=Residuals.of(predictor, data),
        feature_maps=network.stored_feature_maps(),
    )


def storable(settings: CommonSettings) -> dict[str, Any]:
    try:
        return settings.model_dump(mode="json")
    except ValueError as error:
        raise SettingsError(
            f"A model file cannot hold these settings ({error}). In backbone_settings, give an array as lists, or "
            "give the name of a file that the backbone reads."
        ) from None
