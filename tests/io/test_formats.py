"""JSON, matrices, packed workbooks, bad rows, times and shares."""

import gzip
import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest

from recbole_damf import DamfError, DataError, SettingsError, convert_table
from tests.helpers import corruptions, rows_of
from tests.io.logs import (
    DATES,
    ITEMS,
    LOG,
    STARS,
    TIMES,
    USERS,
    convert,
    headed,
    headerless,
    ratings_in,
    saved,
    triples,
)

RECORDS = LOG.to_dict("records")
JSON = {
    "lines": LOG.to_json(orient="records", lines=True),
    "gzip": gzip.compress(LOG.to_json(orient="records", lines=True).encode()),
    "utf-16": LOG.to_json(orient="records", lines=True).encode("utf-16"),
    "array": json.dumps(RECORDS),
    "indented": json.dumps(RECORDS, indent=2),
    "one after another": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "wrapped": json.dumps({"count": len(LOG), "results": RECORDS}),
    "arrays": LOG.to_json(orient="values"),
    "arrays with a header": json.dumps([list(LOG), *LOG.to_numpy().tolist()]),
    "columns": LOG.to_json(),
    "index": LOG.to_json(orient="index"),
    "split": LOG.to_json(orient="split"),
    "lists": json.dumps(LOG.to_dict("list")),
    "Python's dicts": "\n".join(map(repr, RECORDS)),
    "nested, with keys that come and go": "\n".join(
        json.dumps(
            {"overall": 1.0 * stars, "user": {"id": user}, "asin": str(item)} | ({"vote": "2"} if item % 2 else {})
        )
        for user, item, stars, _ in LOG.to_numpy().tolist()
    ),
}


@pytest.mark.parametrize("name", JSON)
def test_json_in_its_many_forms(name):
    assert ratings_in(convert(JSON[name])) == triples()


def test_brackets_in_a_csv_file_do_not_make_it_json():
    users = [f"{{{user}-AB}}" for user in USERS]
    content = headed({"user": users, "item": ITEMS, "rating": STARS}).partition("\n")[2]
    assert ratings_in(convert(content)) == triples(users)


def test_broken_json_is_named_by_its_line():
    with pytest.raises(DataError, match="line 241: this is not a complete JSON object; line 242: the rating is blank"):
        convert(JSON["lines"] + '{"user": 1, "it\n{"user": 1, "item": 2, "rating": null}\n')
    with pytest.raises(DataError, match="line 3: not valid JSON"):
        convert(JSON["indented"].replace('"user":', "user:", 1))


@pytest.mark.parametrize("pack", ["gzip", "zip"])
def test_a_packed_workbook(pack):
    buffer = io.BytesIO()
    LOG.to_excel(buffer, index=False)
    saved(buffer.getvalue(), "log.xlsx")
    zipped = shutil.make_archive("packed", "zip", ".", "log.xlsx")
    file = zipped if pack == "zip" else saved(gzip.compress(buffer.getvalue()), "log.xlsx.gz")
    assert ratings_in(convert_table(file, "log")) == triples()


MATRIX = LOG.pivot(index="user", columns="item", values="rating")
NAMED = MATRIX.rename(index="Person {}".format, columns="Film {}".format)
BY_PLACE = triples(items=ITEMS - 500)
BY_NAME = triples(USERS.map("Person {}".format), ITEMS.map("Film {}".format))
COUNTED = pd.concat([MATRIX.count(axis=1), MATRIX.fillna(99)], axis=1).to_csv(header=False, index=False)
# The content, its missing value, and the ratings.
MATRICES = {
    "counts, then 99s": (COUNTED, 99, BY_PLACE),
    "zeros and spaces": (MATRIX.fillna(0).astype(int).to_csv(header=False, index=False, sep=" "), 0, BY_PLACE),
    "blanks": (MATRIX.to_csv(header=False, index=False), None, BY_PLACE),
    "row ids": (MATRIX.to_csv(header=False), None, BY_PLACE),
    "a pivot table": (MATRIX.to_csv(), None, triples()),
    "a blank corner": (MATRIX.rename_axis(None).to_csv(na_rep="NaN"), None, triples()),
    "names": ("Film club, spring\n" + NAMED.rename_axis("who").to_csv(sep=";", decimal=","), None, BY_NAME),
    "totals": (LOG.pivot_table("rating", "user", "item", margins=True).to_csv(), None, triples()),
    "row numbers before ids": (MATRIX.rename_axis("id").reset_index().to_csv(), None, triples()),
    "from R": (NAMED.to_csv(index_label=False, na_rep="NA"), None, BY_NAME),
    "items in rows": (NAMED.T.to_csv(), None, BY_NAME),
    "Parquet": (NAMED.reset_index().to_parquet(), None, BY_NAME),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_is_named_as_one_and_read_with_its_flag(name):
    content, missing_value, expected = MATRICES[name]
    with pytest.raises(DataError, match=r"looks like a matrix.*--wide"):
        convert(content)
    conversion = convert(content, wide=True, missing_value=missing_value)
    assert ratings_in(conversion) == expected
    assert conversion.warnings == []


@pytest.mark.parametrize("frame", [MATRIX, MATRIX.rename_axis(None), MATRIX.reset_index()])
def test_a_dataframe_as_a_matrix(frame):
    assert ratings_in(convert_table(frame, "log", wide=True)) == triples()


def test_a_matrix_with_a_forgotten_code_or_a_short_row():
    assert "--missing-value=99" in convert(COUNTED, wide=True).warnings[0]
    with pytest.raises(DataError, match="line 31: 3 cells where the matrix has 26"):
        convert(COUNTED + "2,1,5\n", wide=True)


@pytest.mark.parametrize("fourth", [TIMES, STARS % 2])
def test_a_log_sorted_by_item_is_no_matrix(fourth):
    columns = (LOG.index + 1000, LOG.index // 80 + 1, STARS)
    assert ratings_in(convert(headerless(*columns, fourth))) == triples(*columns)


def test_a_log_with_many_numeric_columns_is_no_matrix():
    content = LOG.drop(columns="time").assign(a=STARS, b=STARS, c=1).to_csv(header=False, index=False)
    assert ratings_in(convert(content)) == triples()


@pytest.mark.parametrize("name", ["lines", "indented", "matrix"])
def test_corrupted_files_give_only_our_own_errors(name):
    content, refused = (JSON.get(name) or MATRICES["names"][0]).encode(), 0
    for damaged in corruptions(content, 30):
        try:
            convert(damaged, wide=name == "matrix")
        except DamfError:
            refused += 1
    assert refused > 10


def test_all_bad_rows_are_named_and_can_be_skipped():
    lines = LOG.to_csv(index=False).splitlines()
    lines[5:5] = [",9,1,0", '"7,9,1,0', "7,9,,0", "7,9", "7,9,4,5,0", "7,9,five,0"]
    with pytest.raises(DataError, match=r"line 6.*line 7.*line 8.*line 9.*line 10.*line 11.* 6 rows.*--skip-bad-rows"):
        convert("\n".join(lines))
    conversion = convert("\n".join(lines), skip_bad_rows=True)
    assert ratings_in(conversion) == triples()
    assert (conversion.users, conversion.items) == (30, 25)
    assert "skipped 6 bad row(s)" in conversion.warnings[0]


def test_a_negative_value_has_no_logarithm():
    with pytest.raises(DataError, match="line 242: the rating -1 is negative"):
        convert(LOG.to_csv(index=False) + "7,9,-1,0\n", transform="log")


def times_in(conversion, part):
    return pd.read_csv(conversion.folder / f"log.{part}.inter", sep="\t")["timestamp:float"]


MIDNIGHTS = DATES.dt.normalize()
SPELLINGS = {
    "timestamp": TIMES // 86_400 * 86_400,
    "time_ms": TIMES // 86_400 * 86_400_000,
    "date": MIDNIGHTS.dt.strftime("%Y-%m-%d"),
    "created_at": MIDNIGHTS.dt.strftime("%Y-%m-%dT02:00:00+02:00"),
    "day": MIDNIGHTS.dt.strftime("%Y%m%d"),
    "Date": MIDNIGHTS.dt.strftime("%d/%m/%Y"),
    "Rated At": MIDNIGHTS.dt.strftime("%m/%d/%Y %H:%M"),
    "reviewTime": MIDNIGHTS.dt.strftime("%m %d, %Y"),
    "date_added": MIDNIGHTS.dt.strftime("%a %b %d 00:00:00 +0000 %Y"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_split_by_time_tests_on_the_latest_ratings(name):
    conversion = convert(headed({"user": USERS, "item": ITEMS, "rating": STARS, name: SPELLINGS[name]}), split="time")
    in_order = sorted(SPELLINGS["timestamp"])
    parts = [sorted(times_in(conversion, part)) for part in ("train", "valid", "test")]
    assert parts == [in_order[:192], in_order[192:216], in_order[216:]]


def test_times_that_are_absent_unclear_or_incomplete_cost_no_rating_but_allow_no_split():
    untimed = LOG.drop(columns="time")
    with pytest.raises(SettingsError, match="--time-column"):
        convert(untimed.assign(release_date=DATES).to_csv(index=False), split="time")
    assert "day or the month" in convert(untimed.assign(date="01/02/2024").to_csv(index=False)).warnings[0]
    gappy = untimed.assign(date=DATES.where(LOG.index != 3)).to_csv(index=False)
    assert ratings_in(convert(gappy)) == triples()
    with pytest.raises(DataError, match=r"line 5: 1 row\(s\) have no readable time"):
        convert(gappy, split="time")
    chosen = convert(untimed.assign(step=LOG.index).to_csv(index=False), split="time", time_column="step")
    assert sorted(times_in(chosen, "test")) == list(range(216, 240))


@pytest.mark.parametrize(
    ("shares", "counts"),
    [
        ({}, [192, 24, 24]),
        ({"valid_share": 0.2}, [144, 48, 48]),
        ({"test_share": 0.25}, [156, 24, 60]),
        ({"test_share": 0}, [216, 24, 0]),
        ({"valid_share": 0}, [216, 0, 24]),
        ({"valid_share": 0, "test_share": 0}, [240, 0, 0]),
    ],
)
def test_shares(shares, counts):
    conversion = convert_table(LOG, "log", **shares)
    assert [len(rows_of(conversion.folder, part)) for part in ("train", "valid", "test")] == counts
    assert list(conversion.counts.values()) == counts


def test_a_uniform_sample_is_the_test_whatever_the_shares():
    sample = LOG[:40].drop(columns="time")
    conversion = convert_table(LOG, "log", sample, mcar_share=0)
    assert conversion.counts == {"train": 216, "valid": 24, "test": 40, "mcar": 0}
    assert np.isnan(times_in(conversion, "test")).all()
    with pytest.raises(SettingsError, match="--mcar-share"):
        convert_table(LOG, "other", sample, test_share=0.2)


def test_words_in_a_review_do_not_choose_the_separator():
    remarks = ["fine"] * 30 + ["i gave this item a rating of good", "for me 4 stars"] + ["fine"] * 208
    assert ratings_in(convert(headerless(USERS, ITEMS, STARS, remarks))) == triples()


@pytest.mark.parametrize(("written", "flag", "shown"), [("#", "#", "'#'"), ("\t", "tab", "tab"), ("~~", "~~", "'~~'")])
def test_the_separator_is_printed_and_a_flag_overrules_it(written, flag, shown):
    conversion = convert(headerless(USERS, ITEMS, STARS, ["1,2,3,4"] * len(LOG), separator=written), separator=flag)
    assert ratings_in(conversion) == triples()
    assert f"split at {shown};" in conversion.notes[0]


TYPED = {
    "plain": LOG,
    "floats": LOG.astype(float),
    "categories": LOG.astype("category"),
    "text": LOG.astype(str),
    "nullable, with an empty row": LOG.astype("Int64").reindex([-1, *LOG.index]),
    "dates": LOG.assign(time=DATES),
    "dates with a zone": LOG.assign(time=DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "days": LOG.assign(time=DATES.dt.date),
}


@pytest.mark.parametrize("name", TYPED)
def test_typed_columns_give_what_their_text_gives(name):
    def parts(table):
        folder = convert_table(table, "log", split="time", overwrite=True).folder
        return [file.read_text() for file in sorted(folder.glob("*.inter"))]

    frame = TYPED[name]
    expected = parts(saved(frame.to_csv(index=False, float_format="%.0f")))
    assert parts(frame) == parts(saved(frame.to_parquet(index=False))) == expected


MIXED_TIMES = {
    "seconds and milliseconds": TIMES.where(LOG.index % 3 > 0, TIMES * 1000),
    "serial dates": TIMES / 86_400 + 25_569,
    "dates and seconds": DATES.astype(str).where(LOG.index % 3 > 0, TIMES),
    "the year first and last": DATES.dt.strftime("%d/%m/%Y").where(LOG.index % 2 > 0, DATES.dt.strftime("%Y-%m-%d")),
}


@pytest.mark.parametrize("name", MIXED_TIMES)
def test_no_later_rating_reaches_training_however_times_are_written(name):
    conversion = convert(
        headed({"user": USERS, "item": ITEMS, "rating": STARS, "date": MIXED_TIMES[name]}), split="time"
    )
    earliest = LOG.nsmallest(192, "time")
    assert rows_of(conversion.folder, "train") == triples(earliest["user"], earliest["item"], earliest["rating"])


def test_a_mean_of_repeats_is_as_late_as_the_last_of_them():
    again = LOG.nsmallest(5, "time").assign(rating=0, time=TIMES.max() + 1)
    conversion = convert_table(pd.concat([LOG, again]), "log", split="time", duplicates="mean")
    tested = {row[:2] for row in rows_of(conversion.folder, "test")}
    assert {row[:2] for row in triples(again["user"], again["item"], again["rating"])} <= tested


@pytest.mark.parametrize("name", ["lines", "indented"])
def test_json_under_comments(name):
    assert ratings_in(convert("# Exported, in March\n// by hand\n" + JSON[name])) == triples()


def test_ratings_in_a_block_for_each_item():
    blocks = (
        f"{item}:\n" + headerless(rows["user"], rows["rating"], rows["time"]) for item, rows in LOG.groupby("item")
    )
    assert ratings_in(convert("".join(blocks), split="time")) == triples()


def test_a_matrix_whose_rows_may_be_items_is_questioned():
    content = NAMED.T.rename(index=lambda name: name.replace("Film", "Rocky")).rename_axis(None).to_csv()
    with pytest.raises(DataError, match="--wide --item-column 1 if they are items"):
        convert(content)
    assert "--item-column 1" in convert(content, wide=True).warnings[0]
    conversion = convert(content, wide=True, item_column=1)
    assert (conversion.users, conversion.items, conversion.warnings) == (30, 25, [])


def test_columns_beside_the_ratings_are_named_as_unused():
    assert "not used: 'device'." in str(convert_table(LOG.assign(device="tv"), "log"))
