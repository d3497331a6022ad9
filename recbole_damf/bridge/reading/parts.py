"""Which files of a dataset's folder hold which part of the ratings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recbole_damf.datasets.folder import MCAR_PART, PARTS, part_file, read_record
from recbole_damf.errors import DataError, SettingsError

TRAIN, VALID, TEST = PARTS
_PARTS_BY_COUNT = {1: (TRAIN,), 2: (TRAIN, TEST), 3: PARTS, 4: (*PARTS, MCAR_PART)}


@dataclass(frozen=True)
class Layout:
    # For each part that has a file, the middle of the file's name. Empty where RecBole splits one file.
    files: dict[str, str]
    # The parts that were sampled uniformly. The others make up the log.
    uniform: frozenset[str] = frozenset()


def find_layout(folder: Path, name: str, record: dict[str, Any], asked: list[str] | None) -> Layout:
    """The layout that `benchmark_filename` asks for, or else the one that the folder has."""
    counts = record.get("counts", {})

    def is_expected(part: str) -> bool:
        return part_file(folder, name, part).is_file() or bool(counts.get(part))

    if asked is not None:
        files = _files_by_part(asked)
    elif record or not (folder / f"{name}.inter").is_file():
        files = {part: part for part in PARTS if part == TRAIN or is_expected(part)}
    else:
        return Layout({})
    has_sample = is_expected(MCAR_PART)
    if has_sample and MCAR_PART not in files.values():
        files[MCAR_PART] = MCAR_PART
    for file in files.values():
        if not part_file(folder, name, file).is_file():
            raise DataError(
                f"{part_file(folder, name, file)} is missing. Check the dataset's name, or make the "
                "dataset with `recbole-damf convert`."
            )
    uniform = uniform_files(folder, name)
    return Layout(files, frozenset(part for part, file in files.items() if file in uniform))


def uniform_files(folder: Path, name: str) -> tuple[str, ...]:
    """The middles of the names of the files that were sampled uniformly."""
    has_sample = part_file(folder, name, MCAR_PART).is_file()
    return (TEST, MCAR_PART) if (read_record(folder, name) or {}).get("uniform_test", has_sample) else (MCAR_PART,)


def _files_by_part(asked: Sequence[str]) -> dict[str, str]:
    is_list = isinstance(asked, list | tuple)
    if not is_list or len(asked) not in _PARTS_BY_COUNT or list(asked[3:]) not in ([], [MCAR_PART]):
        raise SettingsError(
            f"benchmark_filename must name a train, a valid and a test file, or a train and a test file, not {asked}."
        )
    return dict(zip(_PARTS_BY_COUNT[len(asked)], map(str, asked), strict=True))


def files_signature(folder: Path) -> list[tuple[str, int, int]]:
    """Changes whenever a file of the dataset does."""
    files = sorted(file for file in folder.glob("*") if file.is_file())
    return [(file.name, file.stat().st_mtime_ns, file.stat().st_size) for file in files]
