import gzip
import io
import logging
import zipfile

import openpyxl
import pandas as pd
import pytest

from recbole_damf import DamfError, DataError
from recbole_damf.io.notes import collecting
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables import reader, sources, text
from recbole_damf.io.tables.reader import read_pairs, read_ratings
from tests.helpers import corruptions

ROWS = [("007", "Café", 4.5), ("7", "NA", 0.0), ("null", "Café", -1.0), ("12345678901234567890", "x", 3.0)]
HEADER = "user_id,item_id,rating\n"
CLEAN = HEADER + "".join(f"{user},{item},{rating:g}\n" for user, item, rating in ROWS)
FRAME = pd.DataFrame(ROWS, columns=["user_id", "item_id", "rating"])


@pytest.fixture(autouse=True, params=["fast", "careful"])
def _each_reader(request, monkeypatch):
    if request.param == "careful":
        monkeypatch.setattr(reader, "gather_fast", lambda *_: None)


def zipped(content, name="log.csv"):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def read(content, **options):
    source = sources.in_memory("log.csv", content.encode() if isinstance(content, str) else content)
    frame = read_ratings(source, Reading(**options))
    return list(frame.itertuples(index=False, name=None))


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "double colons": CLEAN.replace(",", "::"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "header case": CLEAN.replace(HEADER, " User ID,movieId , Stars\n"),
    "no header": CLEAN.removeprefix(HEADER),
    "title": "Ratings export, March\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "extra columns": FRAME.assign(note="a, b")[["note", "rating", "item_id", "user_id"]].to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "parquet": FRAME.to_parquet(),
    "xlsx": workbook([["Export"], [], list(FRAME), *ROWS], [["Just a note"]]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them_read_like_the_clean_one(name):
    assert read(VARIANTS[name]) == ROWS


def test_a_dataframe_reads_like_a_file():
    assert list(read_ratings(FRAME, Reading()).itertuples(index=False, name=None)) == ROWS


def test_text_that_is_not_western_asks_for_its_encoding():
    content = f"{HEADER}Иван,x,1\n".encode("cp1251")
    with pytest.raises(DataError, match=r"line 2: .*--encoding"):
        read(content)
    assert read(content, encoding="cp1251") == [("Иван", "x", 1)]


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page():
    with pytest.raises(DataError, match="line 2: not valid utf-8"):
        read(CLEAN.encode().replace(b"007", b"0\xe97"))


def test_pairs_share_the_tolerance():
    source = sources.in_memory("pairs", "Wanted\r\nItem;User\r\nCafé;007\r\nCafé;007\r\n".encode("utf-16"))
    assert read_pairs(source, Reading()).to_numpy().tolist() == [["007", "Café"]] * 2


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,b,", "line 6: the rating is blank"),
        ("a,b,inf", "line 6: the rating 'inf' is infinite"),
        ("a,b,NaN", "line 6: the rating 'NaN' is not a number"),
        ("a,b,good", "line 6: the rating 'good' is not a number"),
        ("a,b", "line 6: the row is truncated"),
        ("a,b,4,5", "line 6: 4 cells where the table has 3"),
        (",b,4", "line 6: the user is blank"),
        ('"a,b,4', "line 6: a quote is opened and never closed"),
        ("7,NA,2", "line 6: user '7' rates item 'NA' twice: 2 here, and 0 at line 3"),
    ],
)
def test_a_broken_row_is_named_by_file_line_and_cause(row, cause):
    with pytest.raises(DataError, match=f"log.csv, {cause}"):
        read(f"{CLEAN}{row}\n")


@pytest.mark.parametrize("content", ["", "\n\n", HEADER])
def test_an_empty_file_is_refused(content):
    with pytest.raises(DataError, match="is empty"):
        read(content)


@pytest.mark.parametrize(("keep", "rating"), [("first", 1), ("last", 4), ("mean", 2.5)])
def test_repeats_are_merged_as_asked_and_counted(keep, rating, caplog):
    caplog.set_level(logging.INFO)
    assert sorted(read(HEADER + "a,x,1\nb,x,3\na,x,4\nb,x,3\n", duplicates=keep)) == [
        ("a", "x", rating),
        ("b", "x", 3),
    ]
    assert "merged 2 row(s)" in caplog.messages[-1]


def test_columns_are_reported_and_can_be_chosen():
    content = "who,what,price,liked\na,x,9,2\n"
    with pytest.raises(DataError, match="--rating-column"):
        read(content)
    with collecting() as messages:
        assert read(content, user_column="who", item_column=2, rating_column="Liked") == [("a", "x", 2)]
    assert messages.notes == ["log.csv: split at ','; user = 'who', item = 'what', rating = 'liked'."]


def test_ids_that_a_spreadsheet_has_rounded_are_refused():
    with pytest.raises(DataError, match="lost digits"):
        read(workbook([list(FRAME), [1.2345678901234567e19, "x", 1]]))


def test_limits_refuse_long_lines_big_files_and_bombs(tmp_path, monkeypatch):
    with pytest.raises(DataError, match="line 2: longer than the limit"):
        read(HEADER + "a" * (text.LONGEST_LINE + 1))
    for pack in (zipped, gzip.compress):
        with pytest.raises(DataError, match="unpacks to more than"):
            read(pack(b"0" * 70 * 2**20))
    monkeypatch.setattr(sources, "MOST_BYTES", 10)
    (tmp_path / "big.csv").write_text(CLEAN)
    with pytest.raises(DataError, match="past the limit"):
        read_ratings("big.csv", Reading())


@pytest.mark.parametrize("name", ["clean", "quoted", "utf-16", "gzip", "zip", "parquet", "xlsx"])
def test_corrupted_files_give_only_our_own_errors(name):
    content, refused = VARIANTS[name], 0
    for damaged in corruptions(content.encode() if isinstance(content, str) else content, 90):
        try:
            read(damaged)
        except DamfError:
            refused += 1
    assert refused > 20
