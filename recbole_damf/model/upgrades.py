"""Brings the model files and checkpoints of earlier releases up to the current format, one version at a time."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from recbole_damf.data.star_scale import HIGHEST, LOWEST, StarScale
from recbole_damf.model.link import Link

Content = dict[str, Any]

# Of model files and of checkpoints.
FORMAT_VERSION = 4
# The key under which a Lightning checkpoint holds our own record.
CHECKPOINT_KEY = "recbole_damf"
# Format 1 has no counts of ratings, and predicts from every row. So each of its ids gets at least this count.
STAND_IN_COUNT = 1
# Where BayesMF's chain starts the shape of its noise scales' prior.
FIRST_NOISE_SHAPE = 10.0
# The key in a `state_dict` that tells which features its weights are for, and its value where release 0.2 wrote none.
COLUMNS_KEY, UNRECORDED_COLUMNS = "feature_columns", -1
# Set in the config of a model whose weights fit the features that the rules of release 0.2 give.
OLD_FEATURE_RULES = "old_feature_rules"


def upgraded_model_file(content: Content) -> Content:
    for version in range(content["format_version"], FORMAT_VERSION):
        content = _MODEL_FILE_STEPS[version](content)
    return content


def upgraded_checkpoint(checkpoint: Content, untrained: Mapping[str, Tensor]) -> Content:
    """`untrained` is the `state_dict` of the module that will load it. It supplies what the old format lacks."""
    for version in range(checkpoint[CHECKPOINT_KEY]["format_version"], FORMAT_VERSION):
        checkpoint = _CHECKPOINT_STEPS[version](checkpoint, untrained)
    return checkpoint


def _model_file_1_to_2(content: Content) -> Content:
    """Format 1 holds only the predictor. Its network had the same tables, in stars."""
    tensors = content["tensors"]
    limits = tensors["limits"].tolist() if tensors["limits"].isfinite().all() else (LOWEST, HIGHEST)
    scale = StarScale.spanning(*limits)
    weights = {
        "user_factors": tensors["user_factors"],
        "item_factors": tensors["item_factors"] / scale.unit,
        "user_bias": tensors["user_bias"][:, None] / scale.unit,
        "item_bias": tensors["item_bias"][:, None] / scale.unit,
        "offset": scale.to_stars(tensors["offset"]),
        "readout.stars": torch.tensor([scale.unit, scale.zero]),
        "readout.limits": tensors["limits"],
        "readout.line": tensors["line"],
        "readout.user_counts": torch.full_like(tensors["user_bias"], STAND_IN_COUNT, dtype=torch.int32),
        "readout.item_counts": torch.full_like(tensors["item_bias"], STAND_IN_COUNT, dtype=torch.int32),
        "readout.trained": torch.tensor(True),
    }
    return content | {
        "state_dict": {f"network.{name}": tensor for name, tensor in weights.items()},
        "rated_trained": torch.ones(len(content["rated_items"]), dtype=torch.bool),
        "scorer": None,
        "item_titles": "null",
        "refitted": False,
        "reading": {},
        "residuals": None,
    }


def _model_file_2_to_3(content: Content) -> Content:
    """Format 2 has the link in its settings only. BayesMF had one noise level, and no loss but the squared one."""
    settings, weights = {"loss": "squared"} | content["settings"], dict(content["state_dict"])
    content, link = content | {"feature_maps": {}}, Link.IDENTITY
    if settings["loss"] == "logistic":
        link = Link.LOGIT if content["tensors"]["line"].tolist() == [1, 0] else Link.LOGIT_BEFORE_LINE
    weights["network.readout.link"] = torch.tensor(int(link))
    if "network.tau" not in weights:
        return content | {"state_dict": weights}
    for side in ("network.users", "network.items"):
        weights[f"{side}.noise_scales"] = torch.ones_like(weights[f"{side}.mean_bias"])
        weights[f"{side}.mean_by_column"] = torch.zeros(0, 0)
        weights[f"{side}.noise_shape"] = torch.tensor(FIRST_NOISE_SHAPE)
    weights["network.draw_variance"] = torch.zeros(())
    return content | {"settings": settings, "state_dict": weights}


def _model_file_3_to_4(content: Content) -> Content:
    """Format 3 has no rating's value or time. Its splits by time were made on the times as RecBole rounds them."""
    config = {OLD_FEATURE_RULES: True} | content["config"]
    if "given" in config:
        config["given"] = {"exact_times": False} | config["given"]
    return content | {
        "rated_values": torch.full((len(content["rated_items"]),), torch.nan),
        "rated_times": None,
        "added_ratings": None,
        "config": config,
        "state_dict": _with_columns_marked(content["state_dict"], "network.", content["settings"]),
    }


def _with_columns_marked(weights: Content, prefix: str, settings: Content) -> Content:
    """Release 0.3 saved what it took over from 0.2 without a record of the features, as 0.2 did."""
    return {prefix + COLUMNS_KEY: torch.tensor(UNRECORDED_COLUMNS)} | weights if settings.get("features") else weights


def add_weights_of_format_4(weights: dict[str, Tensor], prefix: str) -> None:
    """A network takes this step as it loads weights, since scripts also hand it those of a file directly.

    No id is shifted. BayesMF's chain goes on without a floor under its noise, until its ratings change.
    """
    if f"{prefix}readout.stars" in weights:
        weights.setdefault(f"{prefix}readout.unrated_shifts", torch.zeros(2))
    if f"{prefix}sweeps_on_data" in weights:
        weights.setdefault(f"{prefix}held_out_error", torch.zeros(()))


def _checkpoint_1_to_2(checkpoint: Content, untrained: Mapping[str, Tensor]) -> Content:
    """Format 1 holds the weights without their scale and counts. CausE and MF_DR had only one form each."""
    added = {name: tensor for name, tensor in untrained.items() if name not in checkpoint["state_dict"]}
    for name in added.keys() & {"model.readout.user_counts", "model.readout.item_counts"}:
        added[name] = added[name].clamp(min=STAND_IN_COUNT)
    added["model.readout.trained"] = torch.tensor(True)
    return checkpoint | {
        "state_dict": added | checkpoint["state_dict"],
        "hyper_parameters": {"tie": "one_way", "imputes": "residual"} | checkpoint["hyper_parameters"],
    }


def _checkpoint_2_to_3(checkpoint: Content, untrained: Mapping[str, Tensor]) -> Content:
    """What format 3 has added starts as in a new run, also in the best weights that early stopping holds."""
    state = {name: each for name, each in untrained.items() if not name.endswith(COLUMNS_KEY)}
    state |= checkpoint["state_dict"]
    of_model = {name.removeprefix("model."): tensor for name, tensor in state.items() if name.startswith("model.")}
    callbacks = dict(checkpoint.get("callbacks", {}))
    if best := callbacks.get("Selection", {}).get("weights"):
        callbacks["Selection"] = callbacks["Selection"] | {"weights": of_model | best}
    settings = checkpoint["hyper_parameters"]
    as_it_was: Content = {"loss": "squared", "ignored_features": [] if settings.get("features") else None}
    return checkpoint | {
        "state_dict": state,
        "hyper_parameters": as_it_was | settings,
        "callbacks": callbacks,
    }


def _checkpoint_3_to_4(checkpoint: Content, untrained: Mapping[str, Tensor]) -> Content:
    weights = _with_columns_marked(checkpoint["state_dict"], "model.", checkpoint["hyper_parameters"])
    return checkpoint | {"state_dict": weights}


# By the version that each step starts from.
_MODEL_FILE_STEPS: dict[int, Callable[[Content], Content]] = {
    1: _model_file_1_to_2,
    2: _model_file_2_to_3,
    3: _model_file_3_to_4,
}
_CHECKPOINT_STEPS: dict[int, Callable[[Content, Mapping[str, Tensor]], Content]] = {
    1: _checkpoint_1_to_2,
    2: _checkpoint_2_to_3,
    3: _checkpoint_3_to_4,
}
