"""The methods that pull unrated pairs down: their default strength, and the sign of one that is too great."""

import logging
from typing import Any, ClassVar

import numpy as np

from recbole_damf.core.settings import LossSettings
from recbole_damf.data.ratings import TrainingData
from recbole_damf.model.backbone_registry import training_defaults
from recbole_damf.model.predictor import Predictor

# From this evenness up, the usual strength is right.
EVEN_ENOUGH = 0.6
_POWER = 1.5
# Features can explain the same shift as the pull. This is the least that is left to it; pilot fits may find more.
SHARE_WITH_FEATURES = 0.125
_COLLAPSED_SHARE = 0.2
_SUSPICIOUS_DROP_STARS = 0.5

logger = logging.getLogger(__name__)


def evenness(data: TrainingData) -> float:
    """The median item's number of ratings, over the mean item's. A long tail makes it small.

    Items without any do not count: a catalogue may list any number of them, and the pull cannot harm them.
    """
    counts = np.bincount(data.train.items)[data.rated_items]
    return float(np.median(counts) / counts.mean())


class BetaSettings(LossSettings):
    """Subclasses declare `beta`, with a default of None."""

    USUAL_BETA: ClassVar[float]

    @property
    def strength(self) -> float:
        """`beta`, once it is a number."""
        return float(vars(self)["beta"])

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        share = SHARE_WITH_FEATURES if self.uses_a_field_of(data) else 1
        return super().defaults_for(data) | {"beta": self.default_beta(data, share)}

    def default_beta(self, data: TrainingData, share: float = 1) -> float:
        """This share of the default for a model without features."""
        # Every item is pulled alike, and only its own ratings hold it up. Most items of a long tail have few.
        share *= min(1.0, evenness(data) / EVEN_ENOUGH) ** _POWER
        share *= training_defaults(self.backbone).pull_factor
        return float(f"{self.USUAL_BETA * share:.3g}")


def warn_of_collapse(predictor: Predictor, data: TrainingData, settings: BetaSettings) -> bool:
    """Warn if the pull, and not the ratings, has decided the predictions. Returns whether it has."""
    beta, default = settings.strength, settings.default_beta(data)
    (low, high), star = data.usual_range, data.star_scale.unit
    scores = predictor.score(*predictor.uniform_pairs(5000))
    predictions = predictor.link.mean(scores).cpu().numpy()
    end, at_end = (low, predictions <= low) if beta > 0 else (high, predictions >= high)
    drop = abs(float(predictions.mean() - data.train.values.mean()))
    if beta and at_end.mean() > _COLLAPSED_SHARE:
        symptom = f"{at_end.mean():.0%} of all pairs are predicted at the end of the scale, {end:g}"
    elif evenness(data) < EVEN_ENOUGH and abs(beta) > 2 * default and drop > _SUSPICIOUS_DROP_STARS * star:
        symptom = f"most items have too few ratings to resist it, and predictions are {drop:.2g} off the log's mean"
    else:
        return False
    logger.warning(
        "Predictions collapse under beta=%g: %s. Use a smaller beta (the default for this log is %g), or BayesMF.",
        beta,
        symptom,
        default,
    )
    return True
