"""More robust doubly robust learning (Guo et al., SIGIR 2021)."""

from typing import ClassVar

from recbole_damf.core.doubly_robust import DoublyRobust, DoublyRobustSettings
from recbole_damf.data.star_scale import Numbers


class MRDRSettings(DoublyRobustSettings):
    # Uneven weights leave most ratings little say against the penalty.
    IMPUTATION_PENALTY: ClassVar[float] = 0.7


class MRDR(DoublyRobust):
    """The imputation model weights its errors by `(1 - P) / P^2`, as the estimator's variance does.

    >>> Trainer(max_epochs=60, barebones=True).fit(MRDR(simulate(), propensity="column"))
    """

    name = "MRDR"
    Settings = MRDRSettings
    settings: MRDRSettings

    def emphasis(self, propensities: Numbers) -> Numbers:
        return (1 - propensities) / propensities**2
