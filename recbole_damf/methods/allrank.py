"""AllRank (Steck, KDD 2010): every pair is pulled weakly towards the lowest rating."""

from typing import Annotated, ClassVar

from pydantic import Field
from torch import Tensor

from recbole_damf.core.batches import Batch
from recbole_damf.core.common_settings import BetaRule, Search
from recbole_damf.core.default_beta import BetaSettings
from recbole_damf.core.method import Method
from recbole_damf.data.star_scale import HIGHEST, LOWEST


class AllRankSettings(BetaSettings):
    USUAL_BETA: ClassVar[float] = 0.2

    beta: Annotated[float | BetaRule | None, Search(0.01, 1, log=True, strength=True)] = Field(
        None,
        description="Weight of the pull towards the lowest rating; if negative, towards the highest. "
        "`auto` estimates it from the log, and `mcar` chooses it on the MCAR sample. "
        f"Unset: {USUAL_BETA}, and less on a long-tailed log or with features.",
    )


class AllRank(Method):
    """mean_O (p - r)^2 + beta mean_D (p - lowest)^2

    >>> Trainer(max_epochs=60, barebones=True).fit(AllRank(simulate(), beta=0.2))
    """

    name = "AllRank"
    Settings = AllRankSettings
    settings: AllRankSettings

    def loss(self, batch: Batch) -> Tensor:
        p, beta = self.model.score(), self.settings.strength
        pull = self.criterion.mean_error_everywhere(batch, p, LOWEST if beta >= 0 else HIGHEST)
        return batch.mean(self.errors(batch, p)) + abs(beta) * pull
