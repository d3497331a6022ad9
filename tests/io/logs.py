"""A made-up log, to be written in the layouts of well-known public files."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from recbole_damf import convert_table
from tests.helpers import rows_of


def made_up_log(rows=240, users=30, items=25, seed=0):
    random = np.random.default_rng(seed)
    pairs = random.choice(users * items, rows, replace=False)
    log = pd.DataFrame({"user": pairs // items + 1, "item": pairs % items + 501})
    log["rating"] = random.choice([1, 2, 3, 4, 5], rows, p=[0.1, 0.1, 0.2, 0.3, 0.3])
    log["time"] = 1_400_000_000 + 86_400 * random.permutation(rows)
    return log


LOG = made_up_log()
USERS, ITEMS, STARS, TIMES = (LOG[name] for name in LOG)
DATES = pd.to_datetime(TIMES, unit="s")
REVIEWS = [f"I have used it for {days} days now, and it still does what it should" for days in range(len(LOG))]


def triples(users=USERS, items=ITEMS, ratings=STARS):
    return sorted(
        (str(user), str(item), float(rating)) for user, item, rating in zip(users, items, ratings, strict=True)
    )


def headed(columns, separator=","):
    return pd.DataFrame(columns).to_csv(index=False, sep=separator)


def headerless(*columns, separator=","):
    return "".join(separator.join(map(str, cells)) + "\n" for cells in zip(*columns, strict=True))


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False)
    return content.getvalue()


def saved(content, name="log.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def convert(content, **options):
    return convert_table(saved(content), "log", overwrite=True, **options)


def ratings_in(conversion):
    return rows_of(conversion.folder, "train", "valid", "test")
