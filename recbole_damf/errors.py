"""Errors that a user can act on. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable


class DamfError(Exception):
    """Base of every error that this package raises on purpose.

    >>> try:
    ...     load_dataset("flims")
    ... except DamfError as error:
    ...     print(error)
    There is no dataset at ... Did you mean 'films'? ...
    """


class DataError(DamfError, ValueError):
    """A file or table cannot be used as it is.

    >>> Ratings([0], [0], [float("nan")])
    Traceback (most recent call last):
    recbole_damf.errors.DataError: Some ratings are blank or infinite. Remove those rows or fill them in.
    """


class SettingsError(DamfError, ValueError):
    """A setting is unknown, out of range or at odds with another.

    >>> DAMF(betta=0.1)
    Traceback (most recent call last):
    recbole_damf.errors.SettingsError: Unknown setting 'betta'. Did you mean 'beta'?
    """


class TrainingError(DamfError, RuntimeError):
    """Training diverged, or one of its processes died.

    >>> train("MF", "films", learning_rate=100)
    Traceback (most recent call last):
    recbole_damf.errors.TrainingError: MF diverged in epoch ...
    """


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
