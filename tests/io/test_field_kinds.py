"""Each kind of column in many spellings, at conversion and in a table that is given after training."""

import json

import numpy as np
import pandas as pd
import pytest

from recbole_damf import DataError, SettingsError, convert_table
from recbole_damf.io.notes import collecting
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables import fields
from recbole_damf.io.tables.fields import Field
from recbole_damf.io.tables.side_tables import read_features, read_side_table
from tests.io.logs import LOG, saved

RANDOM = np.random.default_rng(0)
IDS = [f"i{number}" for number in range(60)]
AMOUNTS = np.append(RANDOM.integers(100, 999, 30), RANDOM.integers(1000, 3_000_000, 30))
VECTORS = RANDOM.normal(size=(60, 5)).round(3)
CODES = RANDOM.integers(1, 6, 60)
GENRES = [sorted(RANDOM.choice(["Drama", "Film Noir", "War", "Comedy"], 1 + n % 3, False).tolist()) for n in range(60)]
MEMBERS = [tuple(genre.replace(" ", "_") for genre in listed) for listed in GENRES]
DAYS = pd.Series(pd.to_datetime("1990-01-01") + pd.to_timedelta(RANDOM.integers(0, 9000, 60), "D"))
YEARS = DAYS.dt.year + (DAYS.dt.day_of_year - 1) / 365.25


def as_form(frame, form):
    if form == "frame":
        return frame
    writers = {"csv": frame.to_csv, "parquet": frame.to_parquet, "json": frame.to_json}
    return saved(writers[form](**({"orient": "records"} if form == "json" else {"index": False})), "side")


def read(table, side="item", **kinds):
    with collecting() as messages:
        return read_side_table(table, side, IDS, Reading(), kinds=kinds), messages


def one_column(values, form="csv", name="x"):
    """The column's kind and values. A few of its rows that are given later must come out as they did here."""
    frame = pd.DataFrame({"item_id": IDS, name: values})
    table, _ = read(as_form(frame, form))
    record = table.fields[name]
    field = Field(name, record["kind"], table.frame.set_index("item_id")[name], record["origin"])
    encoding = json.loads(json.dumps(fields.fit(field, IDS)))
    for rows in ([0], [59, 3]):
        later = read_features(as_form(frame.iloc[rows], form), Reading(), "item", [encoding])
        assert np.array_equal(later.features[0].columns, fields.encode(field, encoding, IDS).columns[rows])
    return field.kind, field.values.tolist()


def german(text):
    return text.translate(str.maketrans(",.", ".,"))


NUMBERS = {
    "grouped": ("{:,}".format, 1),
    "dollars": ("${:,.2f}".format, 1),
    "euros": (lambda value: german(f"{value:,.2f} €"), 1),
    "grouped by points": (lambda value: german(f"{value:,}"), 1),
    "grouped by spaces": (lambda value: f"{value:,}".replace(",", "\u202f"), 1),
    "Swiss": (lambda value: f"CHF {value:,}".replace(",", "'"), 1),
    "a unit": ("{} min".format, 1),
    "at least": ("{:,}+".format, 1),
    "percent": (lambda value: f"{value / 100}%", 0.01),
    "thousands": (lambda value: f"{value / 1000}k", 1),
    "debts": ("-${}".format, -1),
    "exponents": ("{:.7e}".format, 1),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_numbers_as_people_write_them(name):
    spell, factor = NUMBERS[name]
    assert one_column(list(map(spell, AMOUNTS))) == ("number", pytest.approx(AMOUNTS * factor))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y", None])
def test_dates_become_years(form):
    found = one_column(DAYS.dt.strftime(form)) if form else one_column(DAYS, "parquet")
    assert found == ("number", pytest.approx(YEARS.tolist(), abs=0.005))


LISTS = {
    "bars": ("|".join, "csv"),
    "commas": (", ".join, "csv"),
    "semicolons": ("; ".join, "csv"),
    "Python": (repr, "csv"),
    "NumPy": (lambda listed: str(np.array(listed)), "csv"),
    "objects": (lambda listed: json.dumps([{"id": 1, "name": each} for each in listed]), "csv"),
    **{form: (list, form) for form in ("json", "parquet", "frame")},
}


@pytest.mark.parametrize("name", LISTS)
def test_lists(name):
    spell, form = LISTS[name]
    assert one_column(list(map(spell, GENRES)), form) == ("list", MEMBERS)


def test_a_series_of_names_is_a_list_though_few_come_back():
    casts = [[f"Ann {row}", f"Bo {row // 2}", f"Cy {row}", f"Di {row}"] for row in range(60)]
    assert one_column(list(map(", ".join, casts)))[1][3] == ("Ann_3", "Bo_1", "Cy_3", "Di_3")


SPELLED_VECTORS = {
    "Python": (lambda row: str(row.tolist()), "csv"),
    "NumPy": (str, "csv"),
    "spaces": (lambda row: " ".join(map(str, row)), "csv"),
    "commas": (lambda row: ",".join(map(str, row)), "csv"),
    "decimal commas": (lambda row: german(";".join(map(str, row))), "csv"),
    "json": (np.ndarray.tolist, "json"),
    "parquet": (np.float32, "parquet"),
    "frame": (np.copy, "frame"),
}


@pytest.mark.parametrize("name", SPELLED_VECTORS)
def test_vectors(name):
    spell, form = SPELLED_VECTORS[name]
    kind, values = one_column(list(map(spell, VECTORS)), form)
    assert (kind, np.array(values)) == ("vector", pytest.approx(VECTORS))


CATEGORIES = {
    "a Categorical": (pd.Categorical(CODES), "frame", "x"),
    "a Categorical in Parquet": (pd.Categorical(CODES), "parquet", "x"),
    "text on purpose": (CODES.astype(str), "frame", "x"),
    "named as an id": (CODES.astype(float), "csv", "brand_id"),
}


@pytest.mark.parametrize("name", CATEGORIES)
def test_codes_are_categories(name):
    assert one_column(*CATEGORIES[name]) == ("category", list(map(str, CODES)))


@pytest.mark.parametrize(
    "cells",
    [
        ["A | B"] + ["A", "C", "D"] * 19 + ["C", "D"],
        ["Portland, OR", "Salem, OR", "Austin, TX"] * 20,
        ["18-24", "25-34", "35+"] * 20,
        ["90 min", "2 Seasons", "100 min"] * 20,
        ["$5", "€5", "$7"] * 20,
    ],
)
def test_what_is_neither_a_list_nor_on_one_scale_stays_a_category(cells):
    assert one_column(cells) == ("category", cells)


@pytest.mark.parametrize("coded", [False, True])
def test_several_rows_for_an_id_make_a_list(coded):
    spell = (lambda genre: str(len(genre))) if coded else str
    rows = [(item, spell(genre), 7) for item, listed in zip(IDS, GENRES, strict=True) for genre in listed]
    long = pd.DataFrame(rows, columns=["item_id", "x", "same"])
    table, messages = read(as_form(long, "csv"))
    assert table.frame["x"].tolist() == [tuple(map(spell, listed)) for listed in MEMBERS]
    assert (table.frame["same"].tolist(), messages.warnings) == ([7] * 60, [])


def test_whatever_is_lost_is_counted_and_named():
    frame = pd.DataFrame({"item_id": IDS, "price": [*AMOUNTS[:50], *["Free"] * 10], "sku": IDS[::-1], "none": ""})
    table, messages = read(as_form(pd.concat([frame, frame[:2].assign(price=0.5)]), "csv"))
    said = " ".join(messages.warnings + messages.notes)
    assert "'price' has 10 cell(s) that are not numbers, such as 'Free'" in said
    assert "Kept the first of each, and left out 2" in said
    assert "ignore for 'sku' (ids or free text); 'none' (empty)" in said
    assert table.frame["price"][:50].tolist() == AMOUNTS[:50].tolist()


def test_a_flag_overrules_any_kind(cli):
    items = pd.DataFrame(
        {"item": range(501, 526), "label": list("abcdefghijklmnopqrstuvwxy"), "shelf": [1, 2, 3, 4, 5] * 5}
    )
    items = items.assign(name=["x", "y"] * 12 + ["x"], size=AMOUNTS[:25], mood=["a b", "b", "b a", "a", "c b"] * 5)
    kinds = ["label=title", "3=category", "Name=category", "size=ignore", "mood=list"]
    files = (saved(LOG.to_csv(index=False)), "--items", saved(items.to_csv(index=False), "items.csv"))
    result = cli("convert", "table", *files, "--name=log", *(f"--item-field={each}" for each in kinds))
    assert (
        "'label' (title); 'shelf' (category, 5 value(s)); 'name' (category, 2 value(s)); 'mood' (list" in result.stdout
    )
    assert "'size' (as asked)" in result.stdout
    for wrong, message in (("shelf=categry", "Did you mean 'category'"), ({"shelve": "list"}, "are 'label', 'shelf'")):
        with pytest.raises(SettingsError, match=message):
            convert_table(LOG, "other", items=items, item_field=wrong)


def test_titles_under_the_name_of_an_item_and_with_a_header_word_inside():
    titles = [f"The {'Song' if number == 7 else number} Part" for number in range(60)]
    rows = list(zip(IDS, titles, strict=True))
    for content in (
        "film_id,film\n" + "".join(f"{i},{t}\n" for i, t in rows),
        "".join(f"{i}::{t}::A\n" for i, t in rows),
    ):
        assert read(saved(content))[0].frame["title"].tolist() == titles


def test_ids_meet_whatever_their_leading_zeros_unless_that_is_ambiguous():
    content = "item,kind\n0007,a\n8,b\n09,a\n010,b\n10,a\n"
    table = read_side_table(saved(content), "item", ["7", "008", "9", "009", "10"], Reading())
    assert table.frame["item_id"].tolist() == ["7", "008", "09", "010", "10"]


def test_a_header_that_numbers_its_columns():
    frame = pd.DataFrame(VECTORS, pd.Index(IDS, name="item_id"))
    for table in (saved(frame.to_csv()), frame, frame.rename_axis(None)):
        assert np.array_equal(read(table)[0].frame.set_index("item_id"), VECTORS)


def test_other_columns_settle_the_decimal_mark_and_a_name_tells_serial_dates():
    content = "item;votes;price;release_date\ni0;1.200;2,5 €;36526\ni1;30.000;\uff13;25569\n"
    assert read(saved(content))[0].frame.iloc[:, 1:].to_numpy() == pytest.approx(
        np.array([[1200, 2.5, 2000], [30_000, 3, 1970]]), abs=0.01
    )


def test_a_later_table_on_another_scale_gets_a_warning():
    field = Field("weight", "number", pd.Series(np.linspace(1, 3, 60), IDS), {})
    with collecting() as messages:
        read_features(saved("item,weight\nnew,1500\n"), Reading(), "item", [fields.fit(field, IDS)])
    assert "far outside" in messages.warnings[0]


def test_a_later_table_is_told_what_it_lacks():
    frame = pd.DataFrame({"id": IDS, "Colour": ["red", "blue"] * 30, "vector": VECTORS.tolist()})
    table, _ = read(frame)
    indexed = table.frame.set_index("item_id")
    found = [Field(name, each["kind"], indexed[name], each["origin"]) for name, each in table.fields.items()]
    encodings = [fields.fit(field, IDS) for field in found]
    with collecting() as messages:
        later = read_features(saved("title,colour,item_id\nUp,green,new\n"), Reading(), "item", encodings)
    assert (later.ids, later.titles, [each.shape for each in later.features]) == (["new"], ["Up"], [(1, 2), (1, 5)])
    assert not later.features[1].columns.any()
    assert "lacks the column(s) 'vector'" in messages.warnings[0]
    assert "did not learn, such as 'green'" in messages.warnings[1]
    for content, message in (
        ("id,size\nnew,3\n", "none of the model's item features"),
        ("id,vector\nnew,0.5 0.5\n", "vectors of 2 numbers, and the model's have 5"),
        ("Colour,size\nred,3\n", "no column of ids"),
    ):
        with pytest.raises(DataError, match=message):
            read_features(saved(content), Reading(), "item", encodings)
