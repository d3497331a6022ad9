"""Training happens on a scale of 1 to 5 stars, so that one set of defaults serves any rating scale."""

from dataclasses import dataclass
from typing import Any, Self

import torch

from recbole_damf.core.factors import FactorModel
from recbole_damf.serving.predictor import Predictor

LOWEST, HIGHEST = 1.0, 5.0


@dataclass(frozen=True)
class StarScale:
    """`rating = unit * stars + zero`."""

    unit: float
    zero: float

    @classmethod
    def spanning(cls, low: float, high: float) -> Self:
        unit = (high - low) / (HIGHEST - LOWEST) or 1.0
        return cls(unit, low - unit * LOWEST)

    def to_stars(self, ratings: Any) -> Any:
        return (ratings - self.zero) / self.unit

    @torch.no_grad()
    def export(self, model: FactorModel, limits: tuple[float, float] | None) -> Predictor:
        """A copy of the model that scores in the data's own units."""
        state = {
            "user_factors": model.user_factors.float().clone(),
            "item_factors": model.item_factors.float() * self.unit,
            "user_bias": model.user_bias.float()[:, 0] * self.unit,
            "item_bias": model.item_bias.float()[:, 0] * self.unit,
            "offset": model.offset.float() * self.unit + self.zero,
        }
        state["line"] = state["offset"].new_tensor([1.0, 0.0])
        state["limits"] = state["offset"].new_tensor(limits or (-torch.inf, torch.inf))
        return Predictor.from_state(state)
