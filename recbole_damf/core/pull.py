"""The default strength of the methods that pull unrated pairs down."""

from typing import Any, ClassVar

import numpy as np

from recbole_damf.core.settings import LossSettings
from recbole_damf.data.ratings import TrainingData

# From this evenness up, the usual strength is right.
EVEN_ENOUGH = 0.6
_POWER = 2.0
# Features explain much of the same shift as the pull.
_SHARE_WITH_FEATURES = 0.25


def evenness(data: TrainingData) -> float:
    """The median item's number of ratings, over the mean item's. A long tail makes it small."""
    counts = np.bincount(data.train.items, minlength=data.n_items)
    return float(np.median(counts) / counts.mean())


class PullSettings(LossSettings):
    """Subclasses declare `beta`, with a default of None."""

    USUAL_BETA: ClassVar[float]

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        # Every item is pulled alike, and only its own ratings hold it up. Most items of a long tail have few.
        share = min(1.0, evenness(data) / EVEN_ENOUGH) ** _POWER
        if self.features:
            share *= _SHARE_WITH_FEATURES
        return super().defaults_for(data) | {"beta": float(f"{self.USUAL_BETA * share:.3g}")}
