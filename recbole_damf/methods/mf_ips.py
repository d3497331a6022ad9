"""Matrix factorisation with inverse propensity scoring (Schnabel et al., ICML 2016)."""

from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.weighted import WeightedMethod


class MFIPS(WeightedMethod):
    """sum_O e / P, over mn or over sum_O 1 / P

    >>> Trainer(max_epochs=60, barebones=True).fit(MFIPS(simulate(), propensity="naive_bayes"))
    """

    name = "MF_IPS"

    def loss(self, batch: Batch) -> Tensor:
        return batch.mean(self.weights(batch) * self.errors(batch, self.model.score()))
