"""Atomic writes: a reader finds the old content or the new, whenever the writer dies."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from recbole_damf.errors import DataError


@contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder, its permissions and the "
            "free space. Nothing that was there before has changed."
        ) from error


def _beside(path: Path, label: str) -> Path:
    return path.with_name(f".{path.name}.{label}")


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def ensure_folder(folder: Path) -> None:
    with naming_failures(folder):
        folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which becomes `path` if the block succeeds."""
    ensure_folder(path.parent)
    draft = _beside(path, f"{secrets.token_hex(4)}.partial")
    with naming_failures(path):
        try:
            yield draft
            _flush(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def replacing_folder(folder: Path, is_ours: Callable[[str], bool]) -> Iterator[Path]:
    """Yields an empty folder that replaces `folder`. Entries that are not ours are carried over."""
    folder = folder.resolve()
    ensure_folder(folder.parent)
    draft, previous = _beside(folder, f"{secrets.token_hex(4)}.partial"), _beside(folder, "previous")
    with naming_failures(folder):
        recover_folder(folder)
        draft.mkdir()
        try:
            yield draft
            for file in draft.iterdir():
                _flush(file)
            if folder.exists():
                shutil.copytree(
                    folder,
                    draft,
                    symlinks=True,
                    ignore=lambda parent, names: list(filter(is_ours, names)) if Path(parent) == folder else [],
                    dirs_exist_ok=True,
                )
                shutil.rmtree(previous, ignore_errors=True)
                folder.rename(previous)
            draft.rename(folder)
        finally:
            recover_folder(folder)
            shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(previous, ignore_errors=True)


def recover_folder(folder: Path) -> None:
    """Swapping folders takes two renames. This undoes the first if a writer died between them."""
    folder = folder.resolve()
    if folder.name and not folder.exists():
        with suppress(FileNotFoundError, NotADirectoryError):
            _beside(folder, "previous").rename(folder)
