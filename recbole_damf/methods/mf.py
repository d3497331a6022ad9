"""Plain matrix factorisation: the baseline that ignores selection bias."""

from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.method import Method


class MF(Method):
    """mean_O (p - r)^2"""

    name = "MF"

    def loss(self, batch: Batch) -> Tensor:
        return batch.mean((batch.observed(self.model.score()) - batch.ratings).square())
