"""Training happens on a scale of 1 to 5 stars, so that one set of defaults serves any rating scale."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

Numbers = TypeVar("Numbers", float, np.ndarray, "Tensor")

LOWEST, MIDDLE, HIGHEST = 1.0, 3.0, 5.0
# At each end, at most this share of the ratings is stray, and only beyond a gap of this share of the others' range.
_STRAY_SHARE, _WIDE_GAP = 0.005, 0.26
_FEWEST_RATINGS = 100


@dataclass(frozen=True)
class StarScale:
    """`rating = unit * stars + zero`."""

    unit: float
    zero: float

    @classmethod
    def spanning(cls, low: float, high: float) -> Self:
        unit = (high - low) / (HIGHEST - LOWEST) or 1.0
        return cls(unit, low - unit * LOWEST)

    def to_stars(self, ratings: Numbers) -> Numbers:
        return (ratings - self.zero) / self.unit


def usual_range(ratings: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest rating, without a few stray ones that lie far from all others."""
    levels, counts = np.unique(ratings, return_counts=True)
    levels, few = levels.astype(float), max(1, int(_STRAY_SHARE * len(ratings)))
    first, last = np.searchsorted(counts.cumsum(), [few + 1, len(ratings) - few])
    if len(ratings) < _FEWEST_RATINGS or len(levels) == 1:
        return float(levels[0]), float(levels[-1])
    gaps = np.diff(levels)
    step = (gaps[first:last] if first < last else gaps).min()
    # On five stars no rating is stray, however rare it is.
    has_five_steps = levels[-1] - levels[0] < (HIGHEST - LOWEST + 0.5) * step
    wide = np.flatnonzero((gaps > max(2.5 * step, _WIDE_GAP * (levels[last] - levels[first]))) & ~has_five_steps)
    low, high = wide[wide < first].max(initial=-1) + 1, wide[wide >= last].min(initial=len(levels) - 1)
    return float(levels[low]), float(levels[high])


def describe_strays(ratings: np.ndarray, low: float, high: float) -> str | None:
    strays = ratings[(ratings < low) | (ratings > high)]
    if not len(strays):
        return None
    examples = ", ".join(f"{value:g}" for value in np.unique(strays)[:5])
    return (
        f"{len(strays):,} rating(s) lie far from all others, which run from {low:g} to {high:g}: {examples}. "
        "Training takes them for the nearer of those two. If they are mistakes, correct or remove them."
    )
