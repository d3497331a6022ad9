"""Progress bars on standard error, shown only once work has lasted long enough to need one."""

import sys

from tqdm import tqdm


def progress_bar(description: str, total: int | None, unit: str, show: bool = True, initial: int = 0) -> tqdm:
    # Redirected output keeps every refresh, so it gets few.
    delay, interval = (0.5, 0.1) if sys.stderr.isatty() else (5, 10)
    return tqdm(
        desc=description,
        total=total,
        initial=initial,
        unit=f" {unit}",
        unit_scale=total is None or total > 100_000,
        disable=not show,
        leave=False,
        delay=delay,
        mininterval=interval,
        file=sys.stderr,
    )
