"""AllRank (Steck, KDD 2010): every pair is pulled weakly towards the lowest rating."""

from typing import Annotated

from pydantic import Field
from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.method import Method
from recbole_damf.core.scale import HIGHEST, LOWEST
from recbole_damf.core.settings import BetaRule, Search, Settings


class AllRankSettings(Settings):
    beta: Annotated[float | BetaRule, Search(0.01, 1, log=True, strength=True)] = Field(
        0.2,
        description="Weight of the pull towards the lowest rating; if negative, towards the highest. "
        "`auto` estimates it from the log, and `mcar` chooses it on the MCAR sample.",
    )


class AllRank(Method):
    """mean_O (p - r)^2 + beta mean_D (p - lowest)^2"""

    name = "AllRank"
    Settings = AllRankSettings

    def loss(self, batch: Batch) -> Tensor:
        p, beta = self.model.score(), self.settings.beta
        naive = batch.mean((batch.observed(p) - batch.ratings).square())
        return naive + abs(beta) * batch.mean_square_everywhere(p - (LOWEST if beta >= 0 else HIGHEST))
