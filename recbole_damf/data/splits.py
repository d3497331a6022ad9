"""Seeded, disjoint splits of a log and of a uniform sample."""

import numpy as np

from recbole_damf.data.split_options import USUAL_SHARE, SplitOptions
from recbole_damf.errors import DataError, SettingsError

Split = dict[str, np.ndarray]


def split_rows(
    n_log: int, n_uniform: int | None, options: SplitOptions, times: np.ndarray | None = None
) -> tuple[Split, Split]:
    """Row numbers by part, for the log and for the uniform sample.

    Without a uniform sample the test set is cut from the log. `times` are those of the log's rows.
    """
    log_random, uniform_random = np.random.default_rng(options["seed"]).spawn(2)
    order = log_random.permutation(n_log)
    shares = {"valid": options["valid_share"]}
    if n_uniform is None:
        usual_share = options["valid_share"] or USUAL_SHARE
        shares["test"] = usual_share if options["test_share"] is None else options["test_share"]
    elif options["test_share"] is not None:
        raise SettingsError("The test set comes from the uniform sample here. Give --mcar-share, not --test-share.")
    if options["split"] == "time":
        order = _latest_first(order, times)
        # The test set is the very latest, and validation comes just before it.
        shares = dict(reversed(shares.items()))
    log = _cut("log", order, "train", shares)
    if n_uniform is None:
        return {part: log[part] for part in ("train", "valid", "test")}, {}
    return log, _cut("uniform sample", uniform_random.permutation(n_uniform), "test", {"mcar": options["mcar_share"]})


def _latest_first(shuffled: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """Ratings made at the same time stay in their shuffled order."""
    if times is None:
        raise SettingsError(
            "A split by time needs the time of each rating, and none was found. Name its column with --time-column."
        )
    if undated := int(np.isnan(times).sum()):
        raise DataError(f"A split by time needs each rating's time, and {undated:,} have none. Split at random.")
    if times.min() == times.max():
        raise DataError("A split by time cannot order ratings that all have the same time. Check --time-column.")
    return shuffled[np.argsort(-times[shuffled], kind="stable")]


def _cut(what: str, order: np.ndarray, rest: str, shares: dict[str, float]) -> Split:
    """Each share takes the next rows in `order`, and `rest` what is left."""
    count = len(order)
    sizes = [max(1, round(share * count)) if share else 0 for share in shares.values()]
    if sum(sizes) >= count:
        raise DataError(
            f"The {what} has {count} ratings, too few to split into {', '.join([rest, *shares])}. Supply more ratings."
        )
    is_left = np.ones(count, bool)
    is_left[order[: sum(sizes)]] = False
    pieces = np.split(order[: sum(sizes)], np.cumsum(sizes)[:-1])
    return {rest: np.flatnonzero(is_left)} | {name: np.sort(rows) for name, rows in zip(shares, pieces, strict=True)}
