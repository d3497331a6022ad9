"""Doubly robust learning that trades bias against variance (Dai et al., KDD 2022)."""

from typing import Annotated, ClassVar

from pydantic import Field

from recbole_damf.core.common_settings import Search
from recbole_damf.core.doubly_robust import DoublyRobust, DoublyRobustSettings
from recbole_damf.data.star_scale import Numbers


class DRMSESettings(DoublyRobustSettings):
    # These weights are more uneven still than MRDR's.
    IMPUTATION_PENALTY: ClassVar[float] = 0.3

    bias_share: Annotated[float, Search(0, 1)] = Field(
        0.5, ge=0, le=1, description="The paper's lambda, here fixed and not learnt: 1 is DR-BIAS, and 0 is MRDR."
    )


class DRMSE(DoublyRobust):
    """The imputation model's weight is `lambda (1 - P)^2 / P^3 + (1 - lambda) (1 - P) / P^2`.

    >>> Trainer(max_epochs=60, barebones=True).fit(DRMSE(simulate(), bias_share=0.3))
    """

    name = "DR_MSE"
    Settings = DRMSESettings
    settings: DRMSESettings

    def emphasis(self, propensities: Numbers) -> Numbers:
        for_bias = (1 - propensities) ** 2 / propensities**3
        for_variance = (1 - propensities) / propensities**2
        return self.settings.bias_share * for_bias + (1 - self.settings.bias_share) * for_variance
