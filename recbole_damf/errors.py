"""Errors that a user can act on. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable


class DamfError(Exception):
    """Base of every error that this package raises on purpose."""


class DataError(DamfError, ValueError):
    """A file or table cannot be used as it is."""


class SettingsError(DamfError, ValueError):
    """A setting is unknown, out of range or at odds with another."""


class TrainingError(DamfError, RuntimeError):
    """Training diverged, or one of its processes died."""


def did_you_mean(word: str, known: Iterable[str], cutoff: float = 0.75) -> str:
    """A sentence that suggests the nearest known word, or nothing if none is near."""
    by_lowercase = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lowercase, n=1, cutoff=cutoff)
    return f" Did you mean '{by_lowercase[nearest[0]]}'?" if nearest else ""


def check_format_version(what: str, found: object, supported: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise DataError(f"{what} has no valid format version, so it is damaged. Create it again.")
    if found > supported:
        raise DataError(
            f"{what} has format version {found}, and this release reads up to {supported}. Upgrade recbole-damf."
        )
