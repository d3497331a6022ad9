"""What we add to a Lightning checkpoint, so that it opens without data, and resumes only the run that it is of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.data.features import Feature
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.errors import DataError, SettingsError, check_format_version
from recbole_damf.model.upgrades import CHECKPOINT_KEY, FORMAT_VERSION

# These do not change the path that training takes.
_FREE_TO_CHANGE = {
    *("epochs", "log_step", "eval_step", "stopping_step"),
    *("calibrate", "uniform_mean", "clip_predictions", "refit", "choice_weight", "tuned_on_mcar"),
}


def stamp(
    checkpoint: dict[str, Any],
    record: Mapping[str, object],
    steps_done: int,
    settings: CommonSettings,
    features: Mapping[str, Sequence[Feature]],
) -> None:
    checkpoint[CHECKPOINT_KEY] = {
        "format_version": FORMAT_VERSION,
        **record,
        "steps_done": steps_done,
        "level_corrections": settings.level_corrections,
        "features": {side: [_stored(feature) for feature in listed] for side, listed in features.items()},
    }


def read_stamp(checkpoint: object, what: str = "The checkpoint") -> dict[str, Any]:
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get(CHECKPOINT_KEY), dict):
        raise DataError(f"{what} is not a recbole-damf checkpoint. Resume from a run's .ckpt file.")
    check_format_version(what, checkpoint[CHECKPOINT_KEY].get("format_version"), FORMAT_VERSION)
    return checkpoint[CHECKPOINT_KEY]


def check_model(found: Mapping[str, Any], model: str) -> None:
    if found["model"] != model:
        raise SettingsError(f"The checkpoint is of {found['model']}, not {model}. Resume with that model.")


def check_stamp(checkpoint: dict[str, Any], data_fingerprint: str | None, settings: CommonSettings) -> int:
    """The number of predictor steps done, once the checkpoint is known to belong to this run."""
    found = read_stamp(checkpoint)
    if found["data"] != data_fingerprint:
        hint = " If RecBole ordered it by time, set exact_times: false." if found["format_version"] < 4 else ""
        raise DataError(f"The checkpoint was trained on other data. Resume on that dataset, or start anew.{hint}")
    stored, given = checkpoint["hyper_parameters"], settings.model_dump()
    changed = [
        f"{name}={value}"
        for name, value in stored.items()
        if name not in _FREE_TO_CHANGE and given.get(name, value) != value
    ]
    if changed:
        raise SettingsError(f"The checkpoint was trained with {', '.join(changed)}. Resume with the same.")
    return found["steps_done"]


def epochs_done(checkpoint: dict[str, Any]) -> int:
    return read_stamp(checkpoint)["steps_done"] // (checkpoint["hyper_parameters"].get("steps_per_epoch") or 1)


def stand_in_data(checkpoint: dict[str, Any], settings: CommonSettings) -> TrainingData:
    """Enough to build a network that the checkpoint's weights fit. They replace all that it takes from the ratings."""
    found = read_stamp(checkpoint)
    lacks = {
        "its rating scale": found["format_version"] == 1,
        "its features": settings.features and not found.get("features"),
        "the correction of its level": settings.level_corrections != found.get("level_corrections", {}),
    }
    for what in filter(lacks.get, lacks):
        raise SettingsError(f"This checkpoint needs the data for {what}. Use load_from_checkpoint(path, data=...).")
    try:
        n_users, n_items = (len(checkpoint["state_dict"][f"model.readout.{side}_counts"]) for side in ("user", "item"))
        users, items = (
            [_restored(each) for each in found.get("features", {}).get(side, ())] for side in ("user", "item")
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError("The checkpoint is incomplete or damaged. Copy it again, or train anew.") from error
    ids = np.zeros(2, int)
    return TrainingData(n_users, n_items, Ratings(ids, ids, np.arange(2)), user_features=users, item_features=items)


def _stored(feature: Feature) -> dict[str, Any]:
    values = feature.values
    arrays = values.data, values.indices, values.indptr, feature.means, feature.filled
    return {"name": feature.name, "encoding": feature.encoding, "arrays": [torch.tensor(each) for each in arrays]}


def _restored(stored: dict[str, Any]) -> Feature:
    feature = Feature(stored["name"], np.zeros((0, 0)))
    *sparse, feature.means, feature.filled = (tensor.cpu().numpy() for tensor in stored["arrays"])
    feature.values = csr_matrix(tuple(sparse), shape=(len(feature.filled), len(feature.means)))
    feature.values.check_format()
    feature.encoding = stored["encoding"]
    return feature
