"""From a source to a dataset folder: read, split, write."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recbole_damf.data.folder import check_target, write_dataset
from recbole_damf.data.options import Output, Reading, Simulation
from recbole_damf.data.raw_study import RawStudy, frame_of
from recbole_damf.data.splits import split_rows
from recbole_damf.data.studies.coat import CREDIT, read_coat
from recbole_damf.data.studies.download import COAT_URL, download_coat
from recbole_damf.data.studies.simulation import draw
from recbole_damf.data.studies.yahoo_r3 import read_yahoo_r3
from recbole_damf.data.summary import Conversion, distributions
from recbole_damf.data.tables.reader import TableInput, pair_keys, read_ratings
from recbole_damf.errors import DataError, SettingsError


def convert_table(log: TableInput, name: str, mcar: TableInput | None = None, **options: Any) -> Conversion:
    """Convert a table of ratings, as a path or a DataFrame, and optionally a uniformly sampled one.

    `options` are the flags of `recbole-damf convert table`, such as `out`, `seed` and `rating_column`.
    """
    output, reading = _prepare(name, options)
    notes: list[str] = []
    ratings = read_ratings(log, reading, notes)
    uniform = None
    if mcar is not None:
        uniform = read_ratings(mcar, reading.model_copy(update={"propensity_column": None}), notes)
    file = Path(log).name if isinstance(log, str | PathLike) else None
    return _write(RawStudy(ratings, uniform, {"kind": "table", "file": file}, notes=notes), name, output)


def convert_coat(
    source: str | PathLike[str] | None = None, name: str = "coat", download: bool = False, **options: Any
) -> Conversion:
    """Convert Coat from a folder or archive. With `download`, fetch it from its authors or from `source`."""
    output, reading = _prepare(name, options)
    if download:
        study = read_coat(download_coat(str(source or COAT_URL)), reading)
    elif source is None:
        raise SettingsError("Give the folder or archive that holds Coat, or add --download.")
    else:
        study = read_coat(Path(source), reading)
    study.notes.append(CREDIT)
    return _write(study, name, output)


def convert_yahoo_r3(source: str | PathLike[str], name: str = "yahoo-r3", **options: Any) -> Conversion:
    """Convert your own copy of Yahoo! R3 from a folder or archive."""
    output, reading = _prepare(name, options)
    return _write(read_yahoo_r3(Path(source), reading), name, output)


def write_simulation(simulation: Simulation, name: str, output: Output) -> Conversion:
    check_target(output.out, name, output.overwrite)
    log, uniform = draw(simulation, show_progress=True)
    source = {"kind": "simulation", "settings": simulation.model_dump()}
    notes = ["These ratings are simulated. The propensity column holds the true propensities."]
    return _write(RawStudy(frame_of(log), frame_of(uniform), source, notes=notes), name, output)


def _prepare(name: str, options: dict[str, Any]) -> tuple[Output, Reading]:
    output = Output(**{key: value for key, value in options.items() if key not in Reading.model_fields})
    reading = Reading(**{key: value for key, value in options.items() if key in Reading.model_fields})
    check_target(output.out, name, output.overwrite)
    return output, reading


def _write(study: RawStudy, name: str, output: Output) -> Conversion:
    sets = {"log": study.log} | ({} if study.uniform is None else {"uniform sample": study.uniform})
    sets = _in_canonical_order(sets)
    log, uniform = sets["log"], sets.get("uniform sample")
    if uniform is not None:
        _check_ids_meet(log, uniform)
    n_uniform = None if uniform is None else len(uniform)
    splits = split_rows(len(log), n_uniform, output)
    parts = {
        part: frame.iloc[rows]
        for frame, split in zip(sets.values(), splits, strict=False)
        for part, rows in split.items()
    }
    counts = {part: len(frame) for part, frame in parts.items()}
    record = {
        "source": study.source,
        "split_seed": output.seed,
        "uniform_test": uniform is not None,
        "simulated": output.simulated or study.source["kind"] == "simulation",
        "counts": counts,
    }
    folder = check_target(output.out, name, output.overwrite)
    write_dataset(folder, name, parts, study.features, record)
    users, items = (
        len({token for frame in sets.values() for token in frame[side].unique()}) for side in ("user_id", "item_id")
    )
    return Conversion(
        folder,
        users,
        items,
        counts,
        distributions({label: frame["rating"].to_numpy() for label, frame in sets.items()}),
        None if uniform is None else int(pd.Series(pair_keys(log)).isin(pair_keys(parts["test"])).sum()),
        study.notes,
    )


def _check_ids_meet(log: pd.DataFrame, uniform: pd.DataFrame) -> None:
    for side in ("user", "item"):
        ours, theirs = log[f"{side}_id"], uniform[f"{side}_id"]
        if not theirs.isin(ours.unique()).any():
            raise DataError(
                f"The log and the uniform sample have no {side} in common: one has ids such as {ours.iloc[0]!r}, "
                f"and the other {theirs.iloc[0]!r}. Write the ids alike, and check the columns."
            )


def _in_canonical_order(sets: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Shared id codes, and rows sorted by them, so that the split does not depend on the file's order."""
    for side in ("user_id", "item_id"):
        ids = {token for frame in sets.values() for token in frame[side].cat.categories}
        order = pd.Index(sorted(ids, key=lambda token: (len(token), token)), dtype=object)
        sets = {label: frame.assign(**{side: frame[side].cat.set_categories(order)}) for label, frame in sets.items()}
    return {label: frame.iloc[np.argsort(pair_keys(frame), kind="stable")] for label, frame in sets.items()}
