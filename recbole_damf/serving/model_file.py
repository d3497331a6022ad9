"""The model file: tensors and plain values only, enough to predict without the dataset."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from recbole_damf.data.ratings import Study, items_by_user
from recbole_damf.errors import DataError, check_format_version
from recbole_damf.serving import torch_files
from recbole_damf.serving.predictor import Predictor
from recbole_damf.version import __version__

FORMAT, FORMAT_VERSION = "recbole-damf model", 2
# What marks a Lightning checkpoint as ours.
CHECKPOINT_KEY = "recbole_damf"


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
    rated: csr_matrix
    # What RecBole needs to read the dataset again.
    config: dict[str, Any]
    # The weights as RecBole's model holds them, from which training can go on.
    state_dict: dict[str, Tensor]
    # Whether it was trained on the whole log, the parts that were held out for scoring included.
    refitted: bool = False

    @classmethod
    def of(cls, model: str, fitted: Any, study: Study, config: dict[str, Any]) -> Self:
        return cls(
            model,
            fitted.settings.model_dump(mode="json"),
            fitted.beta_rule,
            fitted.settings.uses_mcar,
            fitted.predictor,
            list(study.user_ids),
            list(study.item_ids),
            items_by_user(study.parts, study.training.n_users, study.training.n_items),
            config,
            {f"network.{name}": tensor.cpu() for name, tensor in fitted.network.state_dict().items()},
        )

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
            # Torch's safe reader is slow on long lists.
            "user_ids": json.dumps(self.user_ids),
            "item_ids": json.dumps(self.item_ids),
            "rated_starts": torch.from_numpy(self.rated.indptr),
            "rated_items": torch.from_numpy(self.rated.indices),
            "config": self.config,
            "state_dict": self.state_dict,
            "refitted": self.refitted,
        }
        torch_files.save(content, path)

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.from_content(torch_files.load(path, "model file"), path)

    @classmethod
    def from_content(cls, content: Any, path: Path) -> Self:
        if isinstance(content, dict) and CHECKPOINT_KEY in content:
            raise DataError(
                f"{path} is a checkpoint, which serves to resume training. Use the run's model file, "
                f"{path.with_suffix('.pth').name}."
            )
        if not isinstance(content, dict) or not isinstance(content.get("format"), str) or content["format"] != FORMAT:
            raise DataError(f"{path} is not a recbole-damf model file. Use one that `recbole-damf train` wrote.")
        check_format_version(str(path), content.get("format_version"), FORMAT_VERSION)
        try:
            predictor = Predictor.from_state(content["tensors"])
            users, items = json.loads(content["user_ids"]), json.loads(content["item_ids"])
            shape = len(predictor.user_bias), len(predictor.item_bias)
            if (len(set(users)), len(set(items))) != shape or (len(users), len(items)) != shape:
                raise ValueError("the ids do not match the tensors")
            columns, starts = content["rated_items"].numpy(), content["rated_starts"].numpy()
            rated = csr_matrix((np.ones(len(columns), dtype=bool), columns, starts), shape=shape)
            rated.check_format()
            described = str(content["model"]), dict(content["settings"]), content["beta_rule"]
            state = content["state_dict"] if content["format_version"] > 1 else _weights_of(predictor, rated)
            return cls(
                *described,
                bool(content["uses_mcar"]),
                predictor,
                users,
                items,
                rated,
                dict(content["config"]),
                state,
                bool(content.get("refitted")),
            )
        except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise DataError(f"{path} is incomplete or damaged. Copy it again, or train anew.") from error


def _weights_of(predictor: Predictor, rated: csr_matrix) -> dict[str, Tensor]:
    """The network that a file of format 1 was exported from, which trained on a scale of 1 to 5."""
    low, high = predictor.limits.tolist() if predictor.limits.isfinite().all() else (1.0, 5.0)
    unit = (high - low) / 4 or 1.0
    zero = low - unit
    weights = {
        "user_factors": predictor.user_factors.data,
        "item_factors": predictor.item_factors / unit,
        "user_bias": predictor.user_bias[:, None] / unit,
        "item_bias": predictor.item_bias[:, None] / unit,
        "offset": (predictor.offset - zero) / unit,
        "readout.stars": torch.tensor([unit, zero]),
        "readout.limits": predictor.limits,
        "readout.line": predictor.line,
        # Such a file predicts from every row, rated or not.
        "readout.user_counts": torch.ones(rated.shape[0], dtype=torch.int32),
        "readout.item_counts": torch.ones(rated.shape[1], dtype=torch.int32),
        "readout.trained": torch.tensor(True),
    }
    return {f"network.{name}": tensor for name, tensor in weights.items()}
