"""The selection bias that a plain MF can see in a log, and the correction that `beta: auto` infers from it."""

from dataclasses import dataclass

import numpy as np

from recbole_damf.data.ratings import TrainingData
from recbole_damf.model.predictor import Predictor

# Chosen on the design studies of benchmarks/strength.py. docs/strength.md explains them.
ITEM_GAIN, ITEM_LIMIT, TASTE_GAIN = 9.0, 0.2, 3.0


@dataclass(frozen=True)
class Shift:
    """How much higher MF scores the pairs that users chose than uniform items for the same users.

    All is in the data's own units; `star` is the size of a star in them.
    """

    # Users choose items that everyone rates highly.
    by_item: float
    # Users choose items that suit them in particular.
    by_taste: float
    standard_error: float
    valid_rmse: float
    star: float

    @property
    def visible(self) -> float:
        return self.by_item + self.by_taste

    @property
    def within_chance(self) -> bool:
        """Whether the 95% interval of the visible shift holds 0."""
        return abs(self.visible) <= 1.96 * self.standard_error

    @property
    def correction(self) -> float:
        """How far predictions should move, as a root mean square; positive is down.

        If items are chosen for their fame alone, MF is already right and a move of m costs m^2. So evidence
        from items buys a move of limited cost. Evidence from taste has no such innocent reading, and what
        it hides grows with the variance that MF leaves unexplained.
        """
        if self.within_chance:
            return 0.0
        limit = ITEM_LIMIT * self.valid_rmse
        from_items = min(max(ITEM_GAIN * self.by_item, -limit), limit)
        return from_items + TASTE_GAIN * self.by_taste * (self.valid_rmse / self.star) ** 2


def measure_shift(mf: Predictor, data: TrainingData) -> Shift:
    valid = data.require_valid("Measuring a log's bias")
    user_factors, item_factors = mf.user_factors.double().numpy(), mf.item_factors.double().numpy()
    user_share = np.bincount(data.train.users, minlength=data.n_users) / len(data.train)
    item_share = np.bincount(data.train.items, minlength=data.n_items) / len(data.train)
    typical_user, typical_item = user_share @ user_factors, item_share @ item_factors
    item_scores = mf.item_bias.double().numpy() + item_factors @ typical_user
    # MF knows nothing of items without ratings, so they are no evidence.
    item_scores, excess = item_scores[data.rated_items], item_share[data.rated_items] - 1 / len(data.rated_items)
    # A model matches the pairs that it was fitted on by construction, so taste is read off held-out ones.
    matches = np.concatenate(
        [
            ((user_factors[rows.users] - typical_user) * (item_factors[rows.items] - typical_item)).sum(1)
            for rows in (valid[start : start + 2**16] for start in range(0, len(valid), 2**16))
        ]
    )
    # The first term is the spread that item scores would give if they had nothing to do with popularity.
    variance = (excess @ excess) * item_scores.var() + matches.var() / len(matches)
    return Shift(
        by_item=float(excess @ item_scores),
        by_taste=float(matches.mean()),
        standard_error=float(np.sqrt(variance)),
        valid_rmse=mf.evaluate(valid, ["rmse"])["rmse"],
        star=data.star_scale.unit,
    )
