"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# Squared errors must still fit single precision.
_LARGEST = 1e15


class BadCellError(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def _plain(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(text)))


def parse_numbers(texts: Sequence[str]) -> np.ndarray:
    """One column's values, with a point or a comma for decimals."""
    texts = [_plain(text.strip()) for text in texts]
    sure = {mark for text in texts if not _MAYBE_THOUSANDS.fullmatch(text) for mark in ".," if mark in text}
    values = np.empty(len(texts))
    for index, text in enumerate(texts):
        if not text:
            raise BadCellError(index, "is blank")
        if text.lower().lstrip("+-") in ("inf", "infinity", "\u221e"):
            raise BadCellError(index, f"'{text}' is infinite")
        if not _NUMBER.fullmatch(text):
            raise BadCellError(index, f"{text[:40]!r} is not a number")
        if _MAYBE_THOUSANDS.fullmatch(text) and (("," not in sure) if "," in text else (sure == {","})):
            raise BadCellError(index, f"'{text}' could be a decimal or a number of thousands")
        values[index] = float(text.replace(",", "."))
        if abs(values[index]) > _LARGEST:
            raise BadCellError(index, f"'{text[:40]}' is infinite or too large")
    return values
