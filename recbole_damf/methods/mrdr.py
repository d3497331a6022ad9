"""More robust doubly robust learning (Guo et al., SIGIR 2021)."""

from typing import Any

from recbole_damf.core.doubly_robust import DoublyRobust


class MRDR(DoublyRobust):
    """The imputation model minimises the estimator's variance, `sum_O (e - e^)^2 (1 - P) / P^2`."""

    name = "MRDR"

    def emphasis(self, propensities: Any) -> Any:
        return (1 - propensities) / propensities**2
