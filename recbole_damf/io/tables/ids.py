"""Ids that cannot be used, and ids that may not be what they seem. Every reader of users' files asks here.

This module imports neither NumPy nor pandas, so that a list for one user need not wait for them.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

from recbole_damf.io.notes import listed, warn

_MARKS = ("na", "n/a", "#n/a", "<na>", "nan", "null", "(null)", "none", "undefined", "unknown", "\\n", "-", "?", ".")
_SPELT_MARKS = {"NaN", *(spelling for mark in _MARKS for spelling in (mark, mark.upper(), mark.title()))}
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?[eE]\+(\d+)")
# Spreadsheets round numbers of twelve digits or more, and shorter ones in a narrow column. R writes 100000 as 1e+05.
_ROUNDED_EXPONENT, _ROUNDED_DECIMALS = 11, 4
_LOST_IN_A_NUMBER = re.compile(r"^0+(?=\d)|(?<=\d)\.0$")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")


class Rounded(str):
    """A number so long that its source has already lost digits of it."""


def id_problems(texts: Sequence[str]) -> dict[int, str]:
    """What is wrong with some ids, by their place in the list."""
    problems: dict[int, str] = {}
    everything = "".join(texts)
    is_plain = everything.isascii() and "\0" not in everything and "+" not in everything
    if all(texts) and is_plain and set(map(type, texts)) <= {str}:
        return problems
    for index, text in enumerate(texts):
        if not text:
            problems[index] = "is blank"
        elif _has_lost_digits(text):
            problems[index] = f"{text} is stored as a number and has lost digits (store ids as text)"
        elif "\0" in text or not (text.isascii() or text == text.encode(errors="replace").decode()):
            problems[index] = f"{text[:40]!r} is not valid text"
    return problems


def _has_lost_digits(text: str) -> bool:
    if "+" in text and (number := _SCIENTIFIC.fullmatch(text)):
        decimals, exponent = len(number[1] or ""), int(number[2])
        if exponent >= _ROUNDED_EXPONENT or _ROUNDED_DECIMALS <= decimals < exponent:
            return True
    return isinstance(text, Rounded)


def warn_of_doubtful_ids(where: str, side: str, ids: Sequence[str]) -> None:
    """Of marks for a missing value, and of one id that is spelt in two ways. Both may be meant, so they stay."""
    if marks := sorted(_SPELT_MARKS.intersection(ids)):
        warn(
            f"{where}: the {side} {listed(marks)} may mark a missing value. It counts as one {side}; "
            f"if those rows have no {side}, remove them."
        )
    _warn_of_twins(where, side, _twins(ids, ()))


def warn_of_lookalikes(where: str, side: str, ids: Sequence[str], known: Collection[str]) -> None:
    """Of ids that are not among the `known` ones, and may be other spellings of those."""
    if new := [text for text in ids if text not in known]:
        _warn_of_twins(where, side, _twins(new, known))


def as_a_number(text: str) -> str:
    """Spreadsheets drop leading zeros, and one blank makes pandas write 7.0."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()
    return _LOST_IN_A_NUMBER.sub("", text) if text.startswith("0") or text.endswith(".0") else text


def respelled(ids: Sequence[str], known: Collection[str]) -> dict[str, str]:
    """The known id that each of the others stands for as a number, such as `007` for `7`, where that is clear."""
    new = {text: as_a_number(text) for text in ids if text not in known}
    numbers, taken = set(new.values()), set(ids)
    # An id that the table spells exactly is taken, and so is one that two of the known ids could mean.
    meant = [text for text in known if as_a_number(text) in numbers and text not in taken] if new else []
    counts = Counter(map(as_a_number, meant))
    by_number = {number: text for text in meant if counts[number := as_a_number(text)] == 1}
    return {text: by_number[number] for text, number in new.items() if number in by_number}


def _warn_of_twins(where: str, side: str, twins: list[tuple[str, str]]) -> None:
    if twins:
        first, second = twins[0]
        warn(
            f"{where}: {len(twins):,} pair(s) of {side} ids differ only in case, in spacing, in a full stop or in how "
            f"a letter or an accent is stored, such as {first!a} and {second!a}. They count as different {side}s; "
            "if they are not, write them alike."
        )


def _twins(ids: Sequence[str], known: Collection[str]) -> list[tuple[str, str]]:
    """Those of `ids` that look like one of the `known` ids, or with none of those, like an earlier one."""
    plain = _plain(ids)
    if not known and (plain is ids or len(set(plain)) == len(ids)):
        return []
    others = list(known or reversed(ids))
    first_spelling = dict(zip(_plain(others), others, strict=True))
    pairs = ((first_spelling.get(key, text), text) for key, text in zip(plain, ids, strict=True))
    return [(first, text) for first, text in pairs if first != text]


def _plain(ids: Sequence[str]) -> Sequence[str]:
    """The ids without their case, odd spaces and a final full stop, all at once, as there can be millions."""
    written = everything = "\0".join(ids)
    if not everything.isascii():
        everything = _INVISIBLE.sub("", unicodedata.normalize("NFKC", everything))
    everything = " ".join(everything.lower().split()).replace(" \0", "\0").replace("\0 ", "\0")
    everything = everything.replace(".\0", "\0").removesuffix(".")
    parts = ids if everything == written else everything.split("\0")
    # An id that holds a NUL is no valid text, and has no twin.
    return parts if len(parts) == len(ids) else ids
