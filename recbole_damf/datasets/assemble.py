"""Splits a study that has been read, and writes it as a dataset."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from recbole_damf.data.splits import split_rows
from recbole_damf.datasets.dataset_options import Output
from recbole_damf.datasets.folder import check_target, write_dataset
from recbole_damf.datasets.raw_study import RawStudy
from recbole_damf.datasets.summary import Conversion, distributions
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.io.notes import Messages, note, warn
from recbole_damf.io.rating_frames import SIDES, in_canonical_order, pair_keys, take_rows
from recbole_damf.io.tables.column_types import like_unix_times
from recbole_damf.io.tables.times import read_times


def write_study(study: RawStudy, name: str, output: Output, messages: Messages) -> Conversion:
    """`messages` are those that are being collected for this conversion."""
    sets = {"log": study.log}
    if study.uniform is not None:
        _check_ids_meet(study.log, study.uniform)
        sets["uniform sample"] = _with_times_like(study.log, study.uniform)
    sets = in_canonical_order(sets)
    log, uniform = sets["log"], sets.get("uniform sample")
    times = log["timestamp"].to_numpy() if "timestamp" in log else None
    test_from = None if output["split_at"] is None else _moment(output["split_at"], study.reading, times)
    raters = log["user_id"].cat.codes.to_numpy()
    log_rows, uniform_rows = split_rows(
        len(log), None if uniform is None else len(uniform), output, times, raters, test_from
    )
    kind = output["split"] if test_from is None else "time"
    parts = {part: take_rows(log, rows) for part, rows in log_rows.items()}
    if uniform is not None:
        parts |= {part: take_rows(uniform, rows) for part, rows in uniform_rows.items()}
    if kind == "time":
        _report_time_split(parts, [part for part in log_rows if part != "train"])
    counts = {part: len(frame) for part, frame in parts.items()}
    record = {
        "source": study.source,
        "reading": study.reading,
        "split": kind,
        "split_seed": output["seed"],
        "uniform_test": uniform is not None,
        "simulated": output["simulated"] or study.source["kind"] == "simulation",
        "counts": counts,
        "threshold": study.threshold,
        "fields": {side: table.fields for side, table in study.features.items()},
    }
    folder = check_target(name, output)
    write_dataset(folder, name, parts, {side: table.frame for side, table in study.features.items()}, record)
    users, items = (int(np.logical_or.reduce([_used(frame[side]) for frame in sets.values()]).sum()) for side in SIDES)
    return Conversion(
        folder,
        users,
        items,
        counts,
        distributions({label: frame["rating"].to_numpy() for label, frame in sets.items()}),
        None if uniform is None else int(pd.Series(pair_keys(log)).isin(pair_keys(parts["test"])).sum()),
        notes=messages.notes,
        warnings=messages.warnings,
    )


def _moment(given: object, reading: Mapping[str, Any], times_of_the_log: np.ndarray | None) -> float:
    """It is read as a time in the log would be. Beside dates, a bare year stands for its first day."""
    text = str(given)
    if re.fullmatch(r"[12]\d{3}", text) and times_of_the_log is not None and like_unix_times(times_of_the_log):
        text += "-01-01"
    times = read_times(pa.array([text]), "--split-at", lambda _: "--split-at", None, reading.get("date_order"))
    if np.isnan(times.seconds[0]):
        raise SettingsError(f"Cannot read --split-at {given}. Write it as 2024-01-31, or as the log writes its times.")
    return float(times.seconds[0])


def _used(ids: pd.Series) -> np.ndarray:
    """Which of a column's categories occur in it."""
    used = np.zeros(len(ids.cat.categories), bool)
    used[ids.cat.codes.to_numpy()] = True
    return used


def _with_times_like(log: pd.DataFrame, uniform: pd.DataFrame) -> pd.DataFrame:
    """The parts of a dataset all have timestamps, or none has."""
    if "timestamp" not in log:
        return uniform.drop(columns="timestamp", errors="ignore")
    return uniform if "timestamp" in uniform else uniform.assign(timestamp=np.nan)


def _report_time_split(parts: dict[str, pd.DataFrame], held_out: list[str]) -> None:
    trained = _used(parts["train"]["user_id"])
    users = np.concatenate([parts[part]["user_id"].cat.codes.to_numpy() for part in held_out])
    by_newcomers = np.count_nonzero(~trained[users])
    message = (
        f"Held out the latest {len(users):,} ratings of the log; "
        f"{by_newcomers:,} of them are by users who have none for training."
    )
    if 2 * by_newcomers > len(users):
        warn(f"{message} Scores will mostly describe new users, where a random split tests on known ones.")
    else:
        note(message)


def _check_ids_meet(log: pd.DataFrame, uniform: pd.DataFrame) -> None:
    for side in ("user", "item"):
        ours, theirs = log[f"{side}_id"], uniform[f"{side}_id"]
        if not theirs.isin(ours.unique()).any():
            raise DataError(
                f"The log and the uniform sample have no {side} in common: one has ids such as {ours.iloc[0]!r}, "
                f"and the other {theirs.iloc[0]!r}. Write the ids alike, and check the columns."
            )
