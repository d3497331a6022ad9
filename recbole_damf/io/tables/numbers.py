"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# Squared errors must still fit single precision.
_LARGEST = 1e15

# A thumb up or down, as programs export it.
TRUTHS = {"true": 1.0, "false": 0.0}

# What is wrong with some texts, by their place in a list: "is blank".
Problems = dict[int, str]


def in_plain_digits(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(in_plain_digits(text)))


def read_numbers(texts: Sequence[str], largest: float = _LARGEST) -> tuple[np.ndarray, Problems]:
    """One column's values, with a point or a comma for decimals. A text with a problem gives NaN."""
    if (plain := read_plain_numbers(texts)) is not None and (np.abs(plain) < largest).all():
        return plain, {}
    texts = [in_plain_digits(text.strip()) for text in texts]
    unmistakable = [text for text in texts if _NUMBER.fullmatch(text) and not _MAYBE_THOUSANDS.fullmatch(text)]
    decimal_marks = {mark for mark in ".," if any(mark in text for text in unmistakable)}
    # 1,234 is a decimal only beside other decimal commas. 1.234 is one, unless commas do that job alone.
    is_ambiguous = {",": "," not in decimal_marks, ".": decimal_marks == {","}}
    values, problems = np.full(len(texts), np.nan), {}
    for index, text in enumerate(texts):
        if not _NUMBER.fullmatch(text):
            problems[index] = _why_no_number(text)
        elif _MAYBE_THOUSANDS.fullmatch(text) and is_ambiguous[text[-4]]:
            problems[index] = f"'{text}' could be a decimal or a number of thousands"
        elif abs(value := float(text.replace(",", "."))) >= largest:
            problems[index] = f"'{text[:40]}' is infinite or too large"
        else:
            values[index] = value
    return values, problems


def read_plain_numbers(texts: Sequence[str]) -> np.ndarray | None:
    """All at once, where each is digits with at most a decimal point. Measurements can be millions of texts."""
    if not "".join(texts).isascii():
        return None
    cells = pa.array(texts, pa.string())
    if not pc.all(pc.match_substring_regex(cells, r"^-?[0-9]+(\.[0-9]+)?$")).as_py():
        return None
    return cells.cast(pa.float64()).to_numpy().copy()


def _why_no_number(text: str) -> str:
    if not text:
        return "is blank"
    if text.lower().lstrip("+-") in ("inf", "infinity", "\u221e"):
        return f"'{text}' is infinite"
    return f"{text[:40]!r} is not a number"
