"""CM100k (Cañamares and Castells, SIGIR 2018): ratings of random tracks, and whether each was known already."""

from pathlib import Path

import numpy as np
import pandas as pd

from recbole_damf.datasets.raw_study import RawStudy
from recbole_damf.errors import DataError
from recbole_damf.io.notes import collecting, note
from recbole_damf.io.rating_frames import in_canonical_order, take_rows
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.reader import read_numbered_ratings
from recbole_damf.io.tables.sources import Source, find_files, is_archive, on_disk
from recbole_damf.validation import changed, warn_of_unused

CREDIT = "CM100k is by Cañamares and Castells, SIGIR 2018. It states no licence: ask its authors before you pass it on."
# The download has the first name, and its README the second.
_LAYOUTS = (["data.txt"], ["ratings.txt"])
_UNIFORM_SHARE = 0.2
# Keeps this draw apart from those of the splits, which have the same seed.
_STREAM = 2018


def read_cm100k(place: Path, reading: Reading, seed: int) -> RawStudy:
    """A fifth of the pairs is the uniform sample. Of the rest, the log has those that the user knew."""
    fixed = [name for name in changed(Reading, reading) if name.endswith("_column") and name != "time_column"]
    warn_of_unused(fixed, "CM100k's columns are fixed.")
    is_the_file = place.is_file() and not is_archive(on_disk(place))
    (file,) = [on_disk(place)] if is_the_file else find_files(place, _LAYOUTS).values()
    ratings = _read_column(file, 3, "rating", range(1, 5), reading)
    with collecting():
        # The notes would be the same again.
        knew = _read_column(file, 4, "flag for a known track", range(2), reading)
    # The pairs are split before anyone looks at what was known, or the sample would not be uniform.
    order = np.random.default_rng([seed, _STREAM]).permutation(len(ratings))
    sampled, others = np.split(order, [round(_UNIFORM_SHARE * len(order))])
    known = others[knew["rating"].to_numpy()[others] == 1]
    note(
        f"Of {len(order):,} pairs, {len(sampled):,} were drawn as the uniform sample. Of the rest, the "
        f"{len(known):,} whose track the user knew are the log, and {len(others) - len(known):,} are not used."
    )
    note(CREDIT)
    source = {"kind": "cm100k", "credit": CREDIT}
    return RawStudy(
        take_rows(ratings, known),
        take_rows(ratings, sampled),
        source,
    )


def _read_column(file: Source, number: int, content: str, allowed: range, reading: Reading) -> pd.DataFrame:
    """The pairs in canonical order, with this column as their `rating`."""
    frame = read_numbered_ratings(file, reading | {"user_column": 1, "item_column": 2, "rating_column": number})
    wrong = frame[~frame["rating"].between(allowed[0], allowed[-1])]
    if len(wrong):
        user, item, value = wrong.iloc[0]
        raise DataError(
            f"{file.name}: the {content} of user {user} and item {item} is {value:g}, and CM100k's run from "
            f"{allowed[0]} to {allowed[-1]}. Give CM100k's file of ratings."
        )
    return in_canonical_order({"all": frame})["all"]
