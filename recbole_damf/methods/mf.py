"""Plain matrix factorisation: the baseline that ignores selection bias."""

from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.method import Method
from recbole_damf.core.settings import LossSettings


class MF(Method):
    """mean_O (p - r)^2

    >>> Trainer(max_epochs=60, barebones=True).fit(MF(simulate(), embedding_size=16))
    """

    name = "MF"
    Settings = LossSettings
    settings: LossSettings

    def loss(self, batch: Batch) -> Tensor:
        return batch.mean(self.errors(batch, self.model.score()))
