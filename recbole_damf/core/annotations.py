"""A note on a typed setting: its search range."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Search:
    """The range that `tune` searches for a setting, as in `Annotated[float, Search(0.01, 1, log=True)]`.

    Args:
        low: The smallest value.
        high: The largest value.
        log: Search on a logarithmic scale.
        step: The distance between whole values.
        per_rating: Divide the range by the number of training ratings.
        strength: The setting cannot be chosen on a biased log, so it is searched only on request.
    """

    low: float
    high: float
    log: bool = False
    step: int | None = None
    per_rating: bool = False
    strength: bool = False
