"""Two studies of Kuaishou's short videos (both Gao et al., CIKM 2022).

KuaiRec has a log of views, and a block in which nearly every pair was viewed.
KuaiRand-Pure has a recommender's log, and videos that were shown at random.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from recbole_damf.datasets.dataset_options import KuaiRand, KuaiRec
from recbole_damf.datasets.raw_study import RawStudy
from recbole_damf.io.arrow_csv import UnreadableError, read_columns
from recbole_damf.io.notes import note
from recbole_damf.io.rating_frames import SIDES, take_rows
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.reader import read_numbered_rows
from recbole_damf.io.tables.repeats import one_row_per_pair
from recbole_damf.io.tables.side_tables import read_side_table
from recbole_damf.io.tables.sources import Source, find_files
from recbole_damf.io.tables.times import in_seconds

_KUAIREC_CREDIT = "KuaiRec is by Gao and others, CIKM 2022. Licence: CC BY-SA 4.0 (give credit; share alike)."
_BIG_MATRIX, _SMALL_MATRIX, _CATEGORIES = "big_matrix.csv", "small_matrix.csv", "item_categories.csv"
_KUAIRAND_CREDIT = "KuaiRand is by Gao and others, CIKM 2022. Licence: CC BY-SA 4.0 (give credit; share alike)."
_STANDARD_LOGS = ("log_standard_4_08_to_4_21_pure.csv", "log_standard_4_22_to_5_08_pure.csv")
_RANDOM_LOG = "log_random_4_22_to_5_08_pure.csv"
_IDS = ("user_id", "video_id")


def read_kuairec(place: Path, options: KuaiRec) -> RawStudy:
    files = find_files(place, [[_BIG_MATRIX, _SMALL_MATRIX]], [_CATEGORIES])
    # An archive's files are held in memory, so each is let go once it is read.
    log, block = (_watch_ratios(files.pop(name), options) for name in (_BIG_MATRIX, _SMALL_MATRIX))
    features = {}
    if _CATEGORIES in files:
        videos = {*log["item_id"].cat.categories, *block["item_id"].cat.categories}
        features["item"] = read_side_table(files[_CATEGORIES], "item", videos, Reading())
    note("The rating is the watch ratio; above 2 is a positive. The uniform sample is the small matrix.")
    note(_KUAIREC_CREDIT)
    source = {"kind": "kuairec", "credit": _KUAIREC_CREDIT, "settings": options.model_dump()}
    return RawStudy(log, block, source, features, threshold=options.threshold)


def _watch_ratios(file: Source, options: KuaiRec) -> pd.DataFrame:
    views = _read_views([file], "watch_ratio", "timestamp")
    pairs = one_row_per_pair(views, options.duplicates, file.name)
    if capped := int((pairs["rating"] > options.cap).sum()):
        note(f"{file.name}: lowered {capped:,} watch ratio(s) to {options.cap:g} (--cap).")
    return pairs.assign(rating=np.minimum(pairs["rating"], options.cap))


def read_kuairand(place: Path, options: KuaiRand) -> RawStudy:
    files = find_files(place, [[*_STANDARD_LOGS, _RANDOM_LOG]])

    def labels(what: str, *names: str) -> pd.DataFrame:
        views = _read_views([files[name] for name in names], options.label, "time_ms")
        # "First" and "last" go by time, whatever the order of the files.
        views = take_rows(views, np.argsort(views["timestamp"].to_numpy(), kind="stable"))
        return one_row_per_pair(views, options.duplicates, what)

    log, uniform = labels("The standard logs", *_STANDARD_LOGS), labels("The random log", _RANDOM_LOG)
    only_random = len(uniform["item_id"].cat.categories.difference(log["item_id"].cat.categories))
    note(f"The rating is {options.label}. {only_random:,} video(s) are only in the uniform sample.")
    note(_KUAIRAND_CREDIT)
    source = {"kind": "kuairand", "credit": _KUAIRAND_CREDIT, "settings": options.model_dump()}
    return RawStudy(log, uniform, source)


def _read_views(files: Sequence[Source], label: str, time: str) -> pd.DataFrame:
    """Every row of the files, repeats included, with `label` as the rating and `time` as the timestamp."""
    tables = []
    for file in files:
        table = _read_typed(file, label, time)
        tables.append(_read_carefully(file, label, time) if table is None else table)
    views = pd.concat(tables, ignore_index=True)
    for side in SIDES:
        codes, ids = pd.factorize(views[side])
        views[side] = pd.Categorical.from_codes(codes, pd.Index([str(number) for number in ids], dtype=object))
    return views


def _read_typed(file: Source, label: str, time: str) -> pd.DataFrame | None:
    """Straight to numbers, which takes a fraction of the memory of text. None if the file is not as published."""
    types = dict.fromkeys(_IDS, pa.int64()) | {label: pa.float64(), time: pa.float64()}
    try:
        with file.open() as opened:
            table = read_columns(opened, types, strict=True)
    except UnreadableError:
        return None
    ratings = table[label].to_numpy()
    if not len(table) or any(table[name].null_count for name in _IDS) or not np.isfinite(ratings).all():
        return None
    columns = {side: table[name].to_numpy() for side, name in zip(SIDES, _IDS, strict=True)}
    times = in_seconds(table[time].to_numpy())
    if not np.isnan(times.seconds).all():
        note(f"{file.name}: {times.describe()}")
    return pd.DataFrame(columns | {"rating": ratings, "timestamp": times.seconds}, copy=False)


def _read_carefully(file: Source, label: str, time: str) -> pd.DataFrame:
    """Copes with a file that was saved again, and names the line of any fault."""
    reading = Reading(user_column=_IDS[0], item_column=_IDS[1], rating_column=label, time_column=time)
    frame = read_numbered_rows(file, reading).frame
    return frame.astype(dict.fromkeys(SIDES, np.int64)).reindex(columns=[*SIDES, "rating", "timestamp"])
