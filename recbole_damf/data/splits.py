"""Seeded, disjoint splits of a log and of a uniform sample."""

import numpy as np

from recbole_damf.data.ratings import Ratings
from recbole_damf.data.split_options import USUAL_SHARE, SplitOptions
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.validation import filled

Split = dict[str, np.ndarray]


def split_rows(
    n_log: int,
    n_uniform: int | None,
    options: SplitOptions,
    times: np.ndarray | None = None,
    users: np.ndarray | None = None,
    test_from: float | None = None,
) -> tuple[Split, Split]:
    """Row numbers by part, for the log and for the uniform sample.

    Without a uniform sample the test set is cut from the log: by the options, or from the time `test_from` on.
    `times` and `users` are those of the log's rows.
    """
    log_random, uniform_random = np.random.default_rng(options["seed"]).spawn(2)
    order = log_random.permutation(n_log)
    shares = {"valid": options["valid_share"]}
    if n_uniform is None:
        usual_share = options["valid_share"] or USUAL_SHARE
        shares["test"] = usual_share if options["test_share"] is None else options["test_share"]
    elif options["test_share"] is not None:
        raise SettingsError("The test set comes from the uniform sample here. Give --mcar-share, not --test-share.")
    if options["split"] != "random" or test_from is not None:
        order = _latest_first(order, times)
        # The test set is the very latest, and validation comes just before it.
        shares = dict(reversed(shares.items()))
    if test_from is not None:
        shares["test"] = _share_from(test_from, filled(times), options, n_uniform)
    if options["split"] == "last":
        if options["test_share"] is not None or options["valid_share"] not in (0, USUAL_SHARE):
            raise SettingsError("--split last holds out one rating of each user for each part. Give it no shares.")
        held_out = [part for part in shares if shares[part]]
        log = dict.fromkeys(shares, order[:0]) | _last_of_each_user(order, filled(users), held_out)
    else:
        log = _cut("log", order, "train", shares)
    if n_uniform is None:
        return {part: log[part] for part in ("train", "valid", "test")}, {}
    return log, _cut("uniform sample", uniform_random.permutation(n_uniform), "test", {"mcar": options["mcar_share"]})


def _share_from(start: float, times: np.ndarray, options: SplitOptions, n_uniform: int | None) -> float:
    if n_uniform is not None or options["test_share"] is not None or options["split"] == "last":
        raise SettingsError(
            "--split-at alone decides what the test set is. Give it no --mcar, --test-share or --split last."
        )
    share = float(np.mean(times >= start))
    if not 0 < share < 1 - options["valid_share"]:
        amount = f"{share:.0%} of the ratings are" if share else "No rating is"
        left = ", which leaves too few for training and validation" if share else ""
        raise DataError(f"{amount} from {options['split_at']} or later{left}. Give another --split-at.")
    return share


def _last_of_each_user(latest_first: np.ndarray, users: np.ndarray, parts: list[str]) -> Split:
    """Each part in turn takes each user's latest rating that is left. Every user keeps one for training."""
    order = latest_first[np.argsort(users[latest_first], kind="stable")]
    places = np.arange(len(order)) - np.searchsorted(users[order], users[order])
    places[places == np.bincount(users)[users[order]] - 1] = len(parts)
    if not (places == 0).any():
        raise DataError("No user has two ratings, so no last one can be held out. Split at random.")
    held_out = {part: np.sort(order[places == n]) for n, part in enumerate(parts)}
    return {"train": np.sort(order[places >= len(parts)])} | held_out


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


def how_split(rest: Ratings, held_out: Ratings | None) -> str:
    """`time`, `last` or `random`, by what the times show."""
    if not (held_out and rest.has_times and held_out.times is not None):
        return "random"
    times, held_out_times = _known_times(rest), _known_times(held_out)
    if held_out_times.min() >= times.max():
        return "time"
    latest_of_user = np.full(max(rest.users.max(), held_out.users.max()) + 1, -np.inf)
    np.maximum.at(latest_of_user, rest.users, times)
    return "last" if (held_out_times >= latest_of_user[held_out.users]).all() else "random"


def hold_out(ratings: Ratings, how: str, share: float = USUAL_SHARE) -> tuple[Ratings, Ratings]:
    """The rest of the ratings, and a part that is cut from them. By `time`, ratings of one time stay together."""
    if how == "time":
        times = _known_times(ratings)
        cut = np.quantile(times, 1 - share, method="higher")
        is_late = times >= cut if cut > times.min() else times > cut
        return ratings[~is_late], ratings[is_late]
    order = np.random.default_rng(0).permutation(len(ratings))
    if how == "last":
        latest_first = order[np.argsort(-_known_times(ratings)[order], kind="stable")]
        rows = _last_of_each_user(latest_first, ratings.users, ["valid"])
    else:
        rows = _cut("log", order, "train", {"valid": share})
    return ratings[rows["train"]], ratings[rows["valid"]]


def _known_times(ratings: Ratings) -> np.ndarray:
    """A rating without a time counts as the oldest."""
    return np.nan_to_num(filled(ratings.times), nan=-np.inf)
