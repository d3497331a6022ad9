"""The model file: tensors and plain values only, enough to predict without the dataset."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from recbole_damf.data.star_scale import HIGHEST, LOWEST, StarScale
from recbole_damf.errors import DataError, SettingsError, check_format_version
from recbole_damf.model import torch_files
from recbole_damf.model.feature_map import FeatureMap
from recbole_damf.model.file_checks import check_content
from recbole_damf.model.link import Link
from recbole_damf.model.pair_predictor import BackboneSpec, PairPredictor
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.model.residuals import Residuals
from recbole_damf.model.upgrades import CHECKPOINT_KEY, FORMAT_VERSION, upgraded_model_file
from recbole_damf.version import __version__

if TYPE_CHECKING:
    from recbole_damf.choice.model import ChoiceModel

FORMAT = "recbole-damf model"
_LINE_KEY, _LINK_KEY, _STARS_KEY = "network.readout.line", "network.readout.link", "network.readout.stars"
CHOICE_KEY = "readout.choice."


@dataclass(frozen=True)
class ModelFile:
    model: str
    settings: dict[str, Any]
    # `auto` or `mcar` where one of them chose the number in `settings`.
    beta_rule: str | None
    uses_mcar: bool
    predictor: Predictor
    user_ids: list[str]
    item_ids: list[str]
    rated: RatedItems
    # What RecBole needs to read the dataset again.
    config: dict[str, Any]
    # The weights as RecBole's model holds them, from which training can go on.
    state_dict: dict[str, Tensor]
    # Whether it was trained on the whole log, the parts that were held out for scoring included.
    refitted: bool = False
    item_titles: list[str] | None = None
    # How `convert` read the log.
    reading: dict[str, Any] = field(default_factory=dict)
    residuals: Residuals | None = None
    # For `user` and `item`, if the model was trained with such features. Releases before 0.3 stored none.
    feature_maps: dict[str, FeatureMap] = field(default_factory=dict)
    # How many ratings `update` has added or changed since training. None if it never ran.
    added_ratings: int | None = None

    @property
    def scale(self) -> StarScale:
        return StarScale(*self.state_dict[_STARS_KEY].tolist())

    @property
    def star(self) -> float:
        """A quarter of the rating scale."""
        return self.scale.unit

    @property
    def rating_range(self) -> tuple[float, float]:
        """The ends of the training ratings' scale, whether or not predictions are clipped to them."""
        low, high = self.predictor.limits.tolist()
        if math.isfinite(high - low):
            return low, high
        scale = self.scale
        return scale.zero + LOWEST * scale.unit, scale.zero + HIGHEST * scale.unit

    def calibrated(self) -> Self:
        """This file, once its predictor's line has been fitted to a uniform sample."""
        changes = {_LINE_KEY: self.predictor.line, _LINK_KEY: torch.tensor(int(self.predictor.link))}
        return replace(self, uses_mcar=True, state_dict=self.state_dict | changes)

    def with_predictor(self, predictor: Predictor, rated: RatedItems) -> Self:
        """This file for a predictor that no network stands behind. Training cannot go on from it."""
        state = {key: self.state_dict[key] for key in (_LINE_KEY, _LINK_KEY, _STARS_KEY)}
        if predictor.choice is not None:
            state |= choice_weights(predictor.choice, "network.")
        return replace(self, predictor=predictor, rated=rated, state_dict=state)

    def require_network(self, path: Path) -> None:
        if self.added_ratings is not None:
            raise DataError(f"{path} has been updated, so it matches no dataset. Open it with recbole_damf.load_model.")

    def save(self, path: Path) -> None:
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "written_by": __version__,
            "model": self.model,
            "settings": self.settings,
            "beta_rule": self.beta_rule,
            "uses_mcar": self.uses_mcar,
            "tensors": dict(self.predictor.state_dict()),
            "scorer": asdict(self.predictor.spec) if isinstance(self.predictor, PairPredictor) else None,
            # Torch's safe reader is slow on long lists.
            "user_ids": json.dumps(self.user_ids),
            "item_ids": json.dumps(self.item_ids),
            "item_titles": json.dumps(self.item_titles),
            "rated_starts": torch.from_numpy(self.rated.starts),
            "rated_items": torch.from_numpy(self.rated.items),
            "rated_trained": torch.from_numpy(self.rated.trained),
            "rated_values": torch.from_numpy(self.rated.values),
            "rated_times": None if self.rated.times is None else torch.from_numpy(self.rated.times),
            "added_ratings": self.added_ratings,
            "config": self.config,
            "state_dict": self.state_dict,
            "refitted": self.refitted,
            "reading": self.reading,
            "residuals": self.residuals and asdict(self.residuals),
            "feature_maps": {side: asdict(each) for side, each in self.feature_maps.items()},
        }
        torch_files.save(content, path)

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.from_content(torch_files.load(path, "model file"), path)

    @classmethod
    def from_content(cls, content: object, path: Path) -> Self:
        if isinstance(content, dict) and CHECKPOINT_KEY in content:
            raise DataError(
                f"{path} is a checkpoint, which serves to resume training. Use the run's model file, "
                f"{path.with_suffix('.pth').name}."
            )
        if not isinstance(content, dict) or not isinstance(content.get("format"), str) or content["format"] != FORMAT:
            raise DataError(f"{path} is not a recbole-damf model file. Use one that `recbole-damf train` wrote.")
        check_format_version(str(path), content.get("format_version"), FORMAT_VERSION)
        try:
            return cls._parse(upgraded_model_file(content))
        except SettingsError as error:
            raise SettingsError(f"{path} cannot be opened. {error}") from None
        except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise DataError(f"{path} is incomplete or damaged. Copy it again, or train anew.") from error

    @classmethod
    def _parse(cls, content: dict[str, Any]) -> Self:
        check_content(content)
        link = Link(int(content["state_dict"][_LINK_KEY]))
        if content["scorer"]:
            predictor: Predictor = PairPredictor.from_spec(BackboneSpec(**content["scorer"]), content["tensors"], link)
        else:
            predictor = Predictor.from_state(content["tensors"], link)
        users, items, titles = (json.loads(content[key]) for key in ("user_ids", "item_ids", "item_titles"))
        starts, rated_items, trained = (content[f"rated_{part}"].numpy() for part in ("starts", "items", "trained"))
        times = None if content["rated_times"] is None else content["rated_times"].numpy()
        rated = RatedItems(starts, rated_items, trained, len(items), content["rated_values"].numpy(), times)
        user_counts = {len(users), len(set(users)), len(predictor.user_bias), len(rated.starts) - 1}
        item_counts = {len(items), len(set(items)), len(predictor.item_bias), len(titles or items)}
        if len(user_counts) > 1 or len(item_counts) > 1:
            raise ValueError("the ids do not match the tensors")
        if choice := choice_model_in(content["state_dict"], "network.", predictor.shape):
            predictor.choice = choice
            predictor.choice_weight = float(content["settings"]["choice_weight"])
        maps = {side: FeatureMap(**stored) for side, stored in content["feature_maps"].items()}
        for side, each in maps.items():
            each.check({"user": predictor.user_factors, "item": predictor.item_factors}[side])
        return cls(
            model=str(content["model"]),
            settings=dict(content["settings"]),
            beta_rule=content["beta_rule"],
            uses_mcar=bool(content["uses_mcar"]),
            predictor=predictor,
            user_ids=users,
            item_ids=items,
            rated=rated,
            config=dict(content["config"]),
            state_dict=dict(content["state_dict"]),
            refitted=bool(content["refitted"]),
            item_titles=titles,
            reading=dict(content["reading"]),
            residuals=content["residuals"] and Residuals(**content["residuals"]),
            feature_maps=maps,
            added_ratings=content["added_ratings"],
        )


def keys_under(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The entries of a `state_dict` that start with this prefix, without it."""
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def choice_weights(choice: "ChoiceModel", prefix: str) -> dict[str, Tensor]:
    """The choice model as part of the `state_dict` of a network with this prefix."""
    return {prefix + CHOICE_KEY + name: torch.from_numpy(array) for name, array in choice.state().items()}


def choice_model_in(state: Mapping[str, Tensor], prefix: str, shape: tuple[int, int]) -> "ChoiceModel | None":
    if not (tensors := keys_under(prefix + CHOICE_KEY, state)):
        return None
    # It imports SciPy, which a model without one should not wait for.
    from recbole_damf.choice.model import ChoiceModel

    return ChoiceModel.from_state({name: each.cpu().numpy() for name, each in tensors.items()}, *shape)
