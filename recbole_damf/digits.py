"""Figures in the ratings' own units, which may be tiny. A change of units should hide no digits."""

import math


def decimals_for(value: float, usual: int) -> int:
    """The `usual` number of decimals, and more for a value below 0.1, so that as many digits are significant."""
    if not 0 < abs(value) < 0.1:
        return usual
    return usual - 1 - math.floor(math.log10(abs(value)))


def shown(value: float, usual: int) -> str:
    return f"{value:.{decimals_for(value, usual)}f}"
