"""From a network's output, in stars, to a predictor in the data's own units."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recbole_damf.core.common_settings import CommonSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.data.star_scale import MIDDLE, StarScale
from recbole_damf.model.link import Link
from recbole_damf.model.predictor import Predictor


class FixedPrecision(nn.Module):
    """Follows its owner to another device, but not to another precision."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        device = fn(next(self.buffers()).new_zeros((), dtype=torch.bool)).device
        return super()._apply(lambda tensor: tensor.to(device), recurse)


class OutputScaling(FixedPrecision):
    """All that a trained network needs besides its weights. It is part of the network's `state_dict`."""

    # A star's size and the rating of 0 stars; see `StarScale`.
    stars: Tensor
    limits: Tensor
    line: Tensor
    # How many training ratings each user and item has had. One with none is predicted as an unknown one.
    user_counts: Tensor
    item_counts: Tensor
    # What is added to the scores of such a user, and of such an item.
    unrated_shifts: Tensor
    trained: Tensor
    # The number of a `Link`.
    link: Tensor

    def __init__(self, n_users: int, n_items: int) -> None:
        super().__init__()
        self.register_buffer("stars", torch.tensor([1.0, 0.0]))
        self.register_buffer("limits", torch.tensor([-torch.inf, torch.inf]))
        self.register_buffer("line", torch.tensor([1.0, 0.0]))
        self.register_buffer("user_counts", torch.zeros(n_users, dtype=torch.int32))
        self.register_buffer("item_counts", torch.zeros(n_items, dtype=torch.int32))
        self.register_buffer("unrated_shifts", torch.zeros(2))
        self.register_buffer("trained", torch.tensor(False))
        self.register_buffer("link", torch.tensor(int(Link.IDENTITY)))

    @property
    def scale(self) -> StarScale:
        return StarScale(*self.stars.tolist())

    def adapt_to(self, data: TrainingData, settings: CommonSettings) -> None:
        """Take note of the training ratings. Weights that are already trained keep their scale and their ids."""
        low, high = (0.0, 1.0) if settings.is_logistic else data.rating_range
        user_counts, item_counts = (
            torch.from_numpy(np.bincount(ids, minlength=count)).to(self.user_counts)
            for ids, count in ((data.train.users, data.n_users), (data.train.items, data.n_items))
        )
        if self.trained:
            user_counts, item_counts = user_counts.maximum(self.user_counts), item_counts.maximum(self.item_counts)
            if self.limits.isfinite().all():
                low, high = min(low, float(self.limits[0])), max(high, float(self.limits[1]))
        else:
            scale = StarScale.spanning(low, high) if settings.is_logistic else data.star_scale
            self.stars.copy_(torch.tensor([scale.unit, scale.zero]))
        self.link.fill_(int(settings.LABEL_LINK if settings.is_logistic else Link.IDENTITY))
        self.user_counts.copy_(user_counts)
        self.item_counts.copy_(item_counts)
        self.limits.copy_(torch.tensor([low, high] if settings.clip_predictions else [-torch.inf, torch.inf]))

    @property
    def score_scale(self) -> StarScale:
        """From stars to a predictor's score, which is a rating or, for labels, a logit or a probit."""
        return StarScale(1.0, -MIDDLE) if Link(int(self.link)).gives_probabilities else self.scale

    def predictor(
        self, users: Tensor, items: Tensor, user_bias: Tensor, item_bias: Tensor, offset: Tensor
    ) -> Predictor:
        """A copy of a factor model in stars, as a predictor."""
        scale, (user_shift, item_shift) = self.score_scale, self.unrated_shifts
        state = {
            "user_factors": users.float().clone(),
            "item_factors": items.float() * scale.unit,
            "user_bias": user_bias.float().view(-1) * scale.unit - user_shift * (self.user_counts > 0),
            "item_bias": item_bias.float().view(-1) * scale.unit - item_shift * (self.item_counts > 0),
            "offset": offset.float() * scale.unit + scale.zero + user_shift + item_shift,
            "line": self.line.clone(),
            "limits": self.limits.clone(),
        }
        return Predictor.from_state(state, Link(int(self.link)))

    def feature_maps(self, maps: dict[str, Tensor], stars: float = 1.0) -> dict[str, Tensor]:
        """Rows of a bias and factors, scaled as a predictor's tables are. A score of 1 from them is so many `stars`."""
        scaled = {side: rows.cpu() * (stars * self.score_scale.unit) for side, rows in maps.items()}
        if "user" in scaled:
            scaled["user"][:, 1:] = maps["user"][:, 1:].cpu()
        return scaled
