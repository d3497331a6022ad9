"""Yahoo! R3, from a copy that the user holds under their own agreement with Yahoo."""

from pathlib import Path

from recbole_damf.datasets.raw_study import RawStudy
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.reader import read_numbered_ratings
from recbole_damf.io.tables.sources import find_files

_LAYOUTS = (
    ("ydata-ymusic-rating-study-v1_0-train.txt", "ydata-ymusic-rating-study-v1_0-test.txt"),
    ("train.txt", "test.txt"),
    ("user.txt", "random.txt"),
)


def read_yahoo_r3(place: Path, reading: Reading) -> RawStudy:
    log, uniform = (read_numbered_ratings(file, reading) for file in find_files(place, _LAYOUTS).values())
    return RawStudy(log, uniform, {"kind": "yahoo-r3"})
