"""Checks the record of how a log was read, which datasets and model files hold."""

from recbole_damf.io.options import Reading
from recbole_damf.validation import completed


def check_reading(record: object) -> None:
    """Raises a ValueError, a LookupError or a TypeError for a record that no converter can have written."""
    if not isinstance(record, dict):
        raise TypeError("`reading` is not a mapping")
    reading = completed(Reading, record)
    if not {"header", "width", "columns", "wide"} & record.keys():
        return
    header, width, columns = record["header"], record["width"], record["columns"]
    if header is not None and not (isinstance(header, list) and all(isinstance(cell, str) for cell in header)):
        raise TypeError("the header is not a list of names")
    if not isinstance(width, int) or not isinstance(columns, dict):
        raise TypeError("the columns are not numbered")
    named = len(header) if header and not reading["wide"] else width
    if not all(isinstance(number, int) and 1 <= number <= named for number in columns.values()):
        raise ValueError("a column lies outside the table")
    if record.get("wide") and not all(str(number).isdecimal() for number in dict(record["ignored_columns"])):
        raise ValueError("the ignored columns are not numbered")
