"""Values of any type as the text that a table's cell would hold."""

import numpy as np
import pandas as pd

from recbole_damf.io.tables.ids import Rounded

SEQUENCES = (list, tuple, set, np.ndarray)
# From here on, neighbouring whole numbers are stored alike.
_EXACT_BELOW: dict[type, float] = {np.float16: 2**11, np.float32: 2**24}


class Joined(str):
    """A list as text. It keeps its members, which may hold a `|` themselves."""

    members: list[object]


def cell_text(value: object) -> str:
    """A missing value is blank, 7.0 is `7`, and a list is joined by `|`."""
    if isinstance(value, str):
        return value
    is_float = isinstance(value, float | np.floating)
    if value is None or value is pd.NA or value is pd.NaT or (is_float and value != value):
        return ""
    if isinstance(value, float | np.floating) and value.is_integer():
        return Rounded(value) if abs(float(value)) >= _EXACT_BELOW.get(type(value), 1e15) else str(int(value))
    if isinstance(value, SEQUENCES):
        joined = Joined("|".join(map(cell_text, value)))
        joined.members = list(value)
        return joined
    return value.decode("utf-8", "backslashreplace") if isinstance(value, bytes) else str(value)


def column_texts(column: pd.Series | pd.Index) -> list[str]:
    """`cell_text` of each value. Python's own floats do not tell the precision that the column held them in."""
    kind = column.dtype.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    values = column.tolist()
    if kind.kind == "f" and kind.itemsize < 8:
        short = np.dtype(f"f{kind.itemsize}").type
        values = [short(value) if isinstance(value, float) and value.is_integer() else value for value in values]
    return [cell_text(value) for value in values]
