"""Seeded, disjoint splits of a log and of a uniform sample."""

import numpy as np

from recbole_damf.data.options import Output
from recbole_damf.errors import DataError


def split_rows(
    n_log: int, n_uniform: int | None, output: Output
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Row numbers by part, for the log and for the uniform sample.

    Without a uniform sample the test set is cut from the log, as large as the validation set.
    """
    valid_share, mcar_share = output.valid_share, output.mcar_share
    log_random, uniform_random = np.random.default_rng(output.seed).spawn(2)
    if n_uniform is None:
        return _cut("log", n_log, "train", {"valid": valid_share, "test": valid_share}, log_random), {}
    return (
        _cut("log", n_log, "train", {"valid": valid_share}, log_random),
        _cut("uniform sample", n_uniform, "test", {"mcar": mcar_share}, uniform_random),
    )


def _cut(
    what: str, count: int, rest: str, shares: dict[str, float], random: np.random.Generator
) -> dict[str, np.ndarray]:
    sizes = [max(1, round(share * count)) for share in shares.values()]
    if sum(sizes) >= count:
        raise DataError(
            f"The {what} has {count} ratings, too few to split into {', '.join([rest, *shares])}. Supply more ratings."
        )
    pieces = np.split(random.permutation(count), np.cumsum(sizes))
    named = dict(zip([*shares, rest], pieces, strict=True))
    return {name: np.sort(named[name]) for name in (rest, *shares)}
