"""Pairs, surveys, new ratings and candidates, read with the record of how the log was."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from recbole_damf import DataError
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.candidates import read_candidates
from recbole_damf.io.tables.reader import read_pairs, read_ratings, read_survey
from tests.io.logs import ITEMS, LOG, STARS, TIMES, USERS, convert, headed, headerless, saved

PAIRS = sorted(LOG[["user", "item"]].astype(str).to_numpy().tolist())
MATRIX = LOG.pivot(index="user", columns="item", values="rating")
NEIGHBOURS = USERS + 1000


def record_of(content, **options):
    return json.loads((convert(content, **options).folder / "log.json").read_text())["reading"]


def pairs_in(content, record, **options):
    frame = read_pairs(saved(content, "later.csv"), Reading(**options), record)
    return sorted(frame.to_numpy().tolist())


LOGS = {
    "items first": (headerless(ITEMS, USERS, STARS, TIMES), {"user_column": 2, "item_column": 1}),
    "unknown names": (
        headed({"what": ITEMS, "who": USERS, "how": STARS}),
        {"user_column": 2, "item_column": 1, "rating_column": 3},
    ),
    "misleading names": (
        headed({"user_id": NEIGHBOURS, "item": ITEMS, "rating": STARS, "by": USERS}),
        {"user_column": "by"},
    ),
    "swapped names": (
        headed({"user_id": ITEMS, "item_id": USERS, "rating": STARS}),
        {"user_column": 2, "item_column": 1},
    ),
    "places": (headed({"User_Id": USERS, "Place_Id": ITEMS, "Place_Ratings": STARS}, ";"), {}),
    "a preamble": ("30\n240\n" + headerless(USERS, ITEMS, STARS), {}),
    "a size line": ("30 525 240\n" + headerless(USERS, ITEMS, STARS, separator=" "), {}),
    "bad rows": (LOG.to_csv(index=False) + ",7,1,0\n8\n", {"skip_bad_rows": True}),
    "a code page": (LOG.assign(note="Отлично").to_csv(index=False).encode("cp1251"), {"encoding": "cp1251"}),
    "a matrix": (MATRIX.fillna(99).to_csv(), {"wide": True, "missing_value": 99}),
}


@pytest.mark.parametrize("name", LOGS)
def test_pairs_are_read_as_the_log_was_and_plain_ones_plainly(name):
    content, options = LOGS[name]
    record = record_of(content, **options)
    assert pairs_in(content, record) == PAIRS
    assert pairs_in("user_id,item_id\nZoë,7\n", record) == [["Zoë", "7"]]
    assert pairs_in('[{"user": "a", "item": 7, "x": 1, "y": 2, "z": 3}]', record) == [["a", "7"]]
    assert pairs_in("a,7\n", record) == [["a", "7"]]


def test_an_unknown_item_name_is_a_header_even_with_no_record():
    assert pairs_in(LOGS["places"][0], None) == PAIRS


def test_the_logs_names_are_found_in_another_order_and_flags_win(caplog):
    record = record_of(LOGS["unknown names"][0], **LOGS["unknown names"][1])
    assert pairs_in("Who,note,What\na,b,c\n", record) == [["a", "c"]]
    assert pairs_in("Who,note,What\na,b,c\n", record, item_column="note") == [["a", "b"]]
    pairs_in("c,a\n", record)
    assert "--user-column 2 --item-column 1" in caplog.messages[0]


def test_one_new_row_of_a_headerless_matrix_is_read_like_the_others():
    counted = pd.concat([MATRIX.count(axis=1), MATRIX.fillna(99)], axis=1).to_csv(header=False, index=False)
    record = record_of(counted, wide=True, missing_value=99)
    frame = read_ratings(saved("2,99,4,5" + ",99" * 22), Reading(), record)
    assert frame.to_numpy().tolist() == [["1", "2", 4], ["1", "3", 5]]


def test_new_ratings_get_the_logs_transform_and_missing_value():
    record = record_of(LOG.to_csv(index=False), transform="log", missing_value=0)
    file = saved("user_id,item_id,rating\nnew,501,9\nnew,502,0\n")
    assert read_ratings(file, Reading(), record)["rating"].tolist() == pytest.approx([np.log(10)])
    assert read_ratings(file, Reading(transform="none"), record)["rating"].tolist() == [9]


SURVEY = [("1", "501", "4.5", "Up, Up"), ("1", "502", "", "B"), ("2", "501", "?", "C"), ("2", "503", "2", "D")]
SURVEY += [("3", "501", mark, "E") for mark in ("-", "N/A", "don't know", " ")]


@pytest.mark.parametrize("form", ["csv", "semicolons", "xlsx", "short rows"])
def test_a_survey_skips_and_counts_what_was_not_answered(form):
    table, workbook = pd.DataFrame(SURVEY, columns=["user_id", "item_id", "rating", "title"]), io.BytesIO()
    table.to_excel(workbook, index=False)
    content = {
        "csv": table.to_csv(index=False),
        "semicolons": table.to_csv(index=False, sep=";").replace("4.5", "4,5").encode("utf-8-sig"),
        "xlsx": workbook.getvalue(),
        "short rows": table.drop(columns="title").to_csv(index=False).replace(",\n", "\n"),
    }[form]
    record = record_of(headed({"user": USERS, "title": ITEMS, "rating": STARS}))
    answers, n_blank = read_survey(saved(content), Reading(), record)
    assert (answers.to_numpy().tolist(), n_blank) == ([["1", "501", 4.5], ["2", "503", 2]], 6)


def test_a_survey_with_no_answer_or_a_stray_word_is_refused():
    with pytest.raises(DataError, match="no answers"):
        read_survey(saved("user_id,item_id,rating\n1,2,\n"), Reading())
    with pytest.raises(DataError, match="line 3: the rating 'four' is not a number"):
        read_survey(saved("user_id,item_id,rating\n1,2,\n1,3,four\n"), Reading())


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("7\n007\n7\n", [["7"], ["007"]]),
        ("7", [["7"]]),
        ("movieId\r\n7\r\n\r\n8\r\n", [["7"], ["8"]]),
        ("Tin Cup\nBlue Lamp\n", [["Tin Cup"], ["Blue Lamp"]]),
        ('Up\nMatrix, The\n"Fly, The"\n', [["Up"], ["Matrix, The"], ["Fly, The"]]),
        ('movieId,title,genres\n7,"Fly, The",A|B\n8,Up,A\n', [["7"], ["8"]]),
        ("In stock\nitem_id\n7\n", [["7"]]),
        ("In stock\nitem_id,price\n7,2\n", [["7"]]),
        ("title,id\nUp,7\n", [["7"]]),
        ("7::Tin Cup (1996)::A|B\n8::Up (2009)::A\n", [["7"], ["8"]]),
        ("item,user\n7,a\n7,b\n", [["a", "7"], ["b", "7"]]),
        ("1,7\n1,8\n", [["1", "7"], ["1", "8"]]),
    ],
)
def test_candidates(content, expected):
    frame = read_candidates(saved(content), Reading())
    assert frame.to_numpy().tolist() == expected
    assert list(frame) == ["user_id", "item_id"][-len(expected[0]) :]


@pytest.mark.parametrize(
    "content",
    [
        "item_id,rating\n7,5\n8,2\n",
        "7\t5\n8\t2\n",
        "Stars;Title;movieId;date\n5;Up;7;2024-01-31\n2;The Fly;8;2024-02-01\n",
    ],
)
def test_items_and_ratings_alone_are_one_new_users(content):
    frame = read_ratings(saved(content, "mine"), Reading(), record_of(LOG.to_csv(index=False)))
    assert frame.to_numpy().tolist() == [["new user", "7", 5], ["new user", "8", 2]]


def test_users_under_an_unknown_name_are_not_taken_for_one():
    assert read_ratings(saved("critic,item,rating\na,7,5\nb,7,2\n"), Reading())["user_id"].tolist() == ["a", "b"]
