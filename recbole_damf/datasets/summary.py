"""Rating distributions, and what a conversion reports about itself."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from recbole_damf.digits import shown

_MOST_LEVELS = 11


@dataclass(frozen=True)
class Distributions:
    """Shares of the same rating levels in several sets of ratings."""

    levels: list[str]
    shares: dict[str, list[float]]
    means: dict[str, float]

    def kl_divergence(self, first: str, second: str) -> float | None:
        """KL(first || second) in nats. None where `second` lacks a level that `first` has."""
        pairs = [(p, q) for p, q in zip(self.shares[first], self.shares[second], strict=True) if p]
        return sum(p * math.log(p / q) for p, q in pairs) if all(q for _, q in pairs) else None


def distributions(ratings: dict[str, np.ndarray]) -> Distributions:
    """Scales with many levels are cut into ten equal bins."""
    tallies = {name: np.unique(values, return_counts=True) for name, values in ratings.items()}
    levels = np.unique(np.concatenate([values for values, _ in tallies.values()])).astype(float)
    if len(levels) <= _MOST_LEVELS:
        labels, cuts = [f"{level:g}" for level in levels], (levels[1:] + levels[:-1]) / 2
    else:
        edges = np.linspace(levels[0], levels[-1], _MOST_LEVELS)
        labels, cuts = [f"{edge:.3g}+" for edge in edges[:-1]], edges[1:-1]
    shares = {
        name: (np.bincount(np.searchsorted(cuts, values, "right"), counts, len(labels)) / counts.sum()).tolist()
        for name, (values, counts) in tallies.items()
    }
    return Distributions(
        labels, shares, {name: float(np.mean(values, dtype=float)) for name, values in ratings.items()}
    )


@dataclass(frozen=True)
class Conversion:
    """Where a dataset was written, and what is in it. Print it for a summary."""

    folder: Path
    users: int
    items: int
    counts: dict[str, int]
    distributions: Distributions
    # None where the test set was cut from the log.
    pairs_in_log_and_test: int | None
    notes: list[str]
    # What may have been misread, each with its remedy. They have been logged, and are not in the summary.
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        counts = ", ".join(f"{count:,} {part}" for part, count in self.counts.items())
        lines = [*self.notes, f"Wrote {self.folder}: {self.users:,} users, {self.items:,} items; ratings: {counts}."]
        lines.append(f"{'rating':<16}" + "".join(f"{level:>8}" for level in [*self.distributions.levels, "mean"]))
        for name, shares in self.distributions.shares.items():
            cells = "".join(f"{share:>8.1%}" for share in shares)
            lines.append(f"{name:<16}{cells}{shown(self.distributions.means[name], 2):>8}")
        if not self.counts["test"]:
            lines.append("No ratings are held out for a test.")
        elif self.pairs_in_log_and_test is None:
            lines.append("With no uniform sample, the test set was cut from the log and is as biased as the log.")
        else:
            lines.append(f"{self.pairs_in_log_and_test:,} test pairs are also in the log; they are kept in both.")
        return "\n".join(lines)
