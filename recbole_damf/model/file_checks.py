"""What the content of a model file must be like, before anything is built from it."""

from typing import Any

import torch
from torch import Tensor

from recbole_damf.io.reading_options import check_reading

_SIZES = ("embedding_size", "mf_embedding_size", "mlp_embedding_size", "mlp_hidden_size")
# A size that its network does not use leaves no trace in the weights, so the limit is generous.
_FEWEST_VALUES, _TIMES_THE_FILE = 2**24, 100


def check_content(content: dict[str, Any]) -> None:
    if not all(isinstance(tensor, Tensor) for part in ("tensors", "state_dict") for tensor in content[part].values()):
        raise TypeError("a weight is not a tensor")
    own = [tensor for name, tensor in content["tensors"].items() if not name.startswith(("scorer.", "seen_"))]
    if any(tensor.dtype != torch.float32 for tensor in own):
        raise TypeError("the predictor is not in single precision")
    if content["state_dict"]["network.readout.stars"].shape != (2,):
        raise ValueError("the scale is not two numbers")
    starts, items, trained = (content[f"rated_{part}"] for part in ("starts", "items", "trained"))
    is_whole = {starts.dtype, items.dtype} <= {torch.int32, torch.int64} and trained.dtype == torch.bool
    if not is_whole or {starts.dim(), items.dim(), trained.dim()} != {1}:
        raise TypeError("the rated items are not a sparse pattern")
    values, times = content["rated_values"], content["rated_times"]
    if values.dtype != torch.float32 or (times is not None and times.dtype != torch.float64):
        raise TypeError("the ratings are not numbers")
    if not isinstance(content["added_ratings"], int | None):
        raise TypeError("the count of added ratings is no number")
    if content["residuals"] and not all(isinstance(number, float | None) for number in content["residuals"].values()):
        raise TypeError("the residuals are not numbers")
    check_reading(content["reading"])
    _check_sizes(content)


def _check_sizes(content: dict[str, Any]) -> None:
    """Networks are built before their weights are loaded, so a small file must not ask for a vast one."""
    settings, scorer = content["settings"], content["scorer"] or {"size": 0, "arguments": {}}
    sizes = [scorer["size"]]
    for values in (settings, settings.get("backbone_settings") or {}, scorer["arguments"]):
        for size in filter(None, map(values.get, _SIZES)):
            sizes += size if isinstance(size, list | tuple) else [size]
    rows = max(len(content["tensors"]["user_bias"]), len(content["tensors"]["item_bias"]), *sizes)
    held = sum(tensor.numel() for part in ("state_dict", "tensors") for tensor in content[part].values())
    if rows * max(sizes) > max(_FEWEST_VALUES, _TIMES_THE_FILE * held):
        raise ValueError("the settings ask for a larger network than the file holds")
