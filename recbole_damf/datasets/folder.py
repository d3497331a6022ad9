"""A dataset folder: RecBole's atomic files, a record of their origin, and a config for stock models."""

import json
import re
import shlex
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from recbole_damf.datasets.dataset_options import DATA_PATH, KuaiRec, Output
from recbole_damf.errors import DataError, SettingsError, check_format_version
from recbole_damf.io.atomic_writer import write_atomic_file
from recbole_damf.io.reading_options import check_reading
from recbole_damf.io.safe_write import recover_folder, replacing_folder
from recbole_damf.progress import progress_bar

# Format 2 records the kind of each field of the side tables, and format 3 further ways of reading and splitting.
FORMAT_VERSION = 3
PARTS = ("train", "valid", "test")
MCAR_PART = "mcar"


def part_file(folder: Path, name: str, part: str) -> Path:
    return folder / f"{name}.{part}.inter"


def dataset_flags(name: str, data_path: Path) -> str:
    """How to name this dataset on a command line."""
    place = "" if data_path == Path(DATA_PATH) else f" --data_path={shlex.quote(str(data_path))}"
    return f"--dataset={shlex.quote(name)}{place}"


def _our_files(name: str) -> set[str]:
    suffixes = (*(f"{part}.inter" for part in (*PARTS, MCAR_PART)), "user", "item", "json", "yaml")
    return {f"{name}.{suffix}" for suffix in suffixes}


def check_name(name: str) -> None:
    if not re.fullmatch(r"\w([\w.+ -]{0,98}\w)?", name):
        raise SettingsError(f"{name!r} cannot name a dataset. Use letters, digits, '_', '-' and '.', with no path.")


def check_target(name: str, output: Output) -> Path:
    """The dataset's folder, if it may be written."""
    check_name(name)
    if name == "ml-100k":
        raise SettingsError("RecBole always reads 'ml-100k' from its own copy. Choose another --name.")
    folder = Path(output["out"]) / name
    recover_folder(folder)
    taken = [file for file in sorted(_our_files(name) | {f"{name}.inter"}) if (folder / file).exists()]
    if taken and not output["overwrite"]:
        raise DataError(f"{folder / taken[0]} already exists. Add --overwrite to replace the dataset.")
    return folder


def write_dataset(
    folder: Path, name: str, parts: dict[str, pd.DataFrame], features: dict[str, pd.DataFrame], record: dict[str, Any]
) -> None:
    columns = {"inter": [field for field in parts[PARTS[0]] if field != "propensity"]}
    # A title is for people to read. As a feature, it would only repeat the item's id.
    columns |= {side: [field for field in frame if field != "title"] for side, frame in features.items()}
    stock_config = {"benchmark_filename": list(PARTS), "load_col": columns}
    total = sum(map(len, parts.values()))
    with (
        replacing_folder(folder, _our_files(name).__contains__) as draft,
        progress_bar("Writing", total, "rows") as bar,
    ):
        for part, frame in parts.items():
            write_atomic_file(part_file(draft, name, part), frame, bar.update)
        for side, frame in features.items():
            write_atomic_file(draft / f"{name}.{side}", frame, bar.update)
        record = {"format_version": FORMAT_VERSION, **record}
        (draft / f"{name}.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        (draft / f"{name}.yaml").write_text(
            "# Lets RecBole's own models load this dataset: pass it in config_file_list.\n"
            + yaml.safe_dump(stock_config, default_flow_style=None),
            encoding="utf-8",
        )


def read_record(folder: Path, name: str) -> dict[str, Any] | None:
    """The record that our converters leave, or None for a dataset from elsewhere."""
    path = folder / f"{name}.json"
    if not (path.is_file() and part_file(folder, name, PARTS[0]).is_file()):
        return None
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise DataError(f"{path} is damaged ({error}). Convert the dataset again.") from error
    if not isinstance(record, dict) or "format_version" not in record:
        return None
    check_format_version(str(path), record["format_version"], FORMAT_VERSION)
    try:
        check_reading(record.get("reading") or {})
        if not all(isinstance(count, int) for count in record.get("counts", {}).values()):
            raise TypeError("the counts are not numbers")
        if "threshold" not in record and record.get("source", {}).get("kind") == "kuairec":
            # Format 1 records no threshold.
            record["threshold"] = KuaiRec(**record["source"].get("settings", {})).threshold
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise DataError(f"{path} is damaged ({error}). Convert the dataset again.") from error
    return record
