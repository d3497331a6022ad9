"""What we add to a Lightning checkpoint, so that a run resumes only where it can continue truly."""

from typing import Any

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.errors import DataError, SettingsError, check_format_version
from recbole_damf.model.upgrades import CHECKPOINT_KEY, FORMAT_VERSION

# These do not change the path that training takes.
_FREE_TO_CHANGE = {
    *("epochs", "log_step", "eval_step", "stopping_step"),
    *("calibrate", "uniform_mean", "clip_predictions", "refit", "choice_weight", "tuned_on_mcar"),
}


def stamp(checkpoint: dict[str, Any], model: str, data_fingerprint: str, steps_done: int) -> None:
    checkpoint[CHECKPOINT_KEY] = {
        "format_version": FORMAT_VERSION,
        "model": model,
        "data": data_fingerprint,
        "steps_done": steps_done,
    }


def read_stamp(checkpoint: object, what: str = "The checkpoint") -> dict[str, Any]:
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get(CHECKPOINT_KEY), dict):
        raise DataError(f"{what} is not a recbole-damf checkpoint. Resume from a run's .ckpt file.")
    check_format_version(what, checkpoint[CHECKPOINT_KEY].get("format_version"), FORMAT_VERSION)
    return checkpoint[CHECKPOINT_KEY]


def check_stamp(checkpoint: dict[str, Any], model: str, data_fingerprint: str, settings: CommonSettings) -> int:
    """The number of predictor steps done, once the checkpoint is known to belong to this run."""
    found = read_stamp(checkpoint)
    if found["model"] != model:
        raise SettingsError(f"The checkpoint is of {found['model']}, not {model}. Resume with that model.")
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
