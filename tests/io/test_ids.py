"""A doubtful id gets the same treatment in every file that is read."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recbole_damf
from recbole_damf import DataError, convert_table
from tests.io.logs import LOG, convert, headed, headerless, ratings_in, saved, triples

NAMED = LOG.drop(columns="time").assign(user=LOG["user"].map("Zoë {}".format), item=LOG["item"].map("Café {}".format))
MEMBERS = pd.DataFrame({"user": NAMED["user"].unique(), "tier": list("aab") * 10})


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    convert_table(NAMED, "log", users=MEMBERS, out=folder)
    settings = {"data_path": folder, "checkpoint_dir": folder, "epochs": 2, "features": True, "ignored_features": []}
    return recbole_damf.train("MF", "log", **settings)["model_file"]


def as_atomic_file(table):
    Path("dataset/own").mkdir(parents=True)
    header = ["user_id:token", "item_id:token", "rating:float"]
    pd.concat([NAMED, table]).to_csv("dataset/own/own.inter", sep="\t", index=False, header=header)
    recbole_damf.load_dataset("own")


READERS = {
    "the log": lambda table, _: convert_table(pd.concat([NAMED, table]), "log"),
    "the sample": lambda table, _: convert_table(NAMED, "log", mcar=table),
    "a side table": lambda table, _: convert_table(NAMED, "log", users=table[["user"]].assign(tier="a")),
    "pairs": lambda table, file: recbole_damf.load_model(file).predict(table),
    "ratings": lambda table, file: recbole_damf.load_model(file).recommend(ratings=table),
    "candidates": lambda table, file: recbole_damf.load_model(file).recommend(candidates=table[["user", "item"]]),
    "features": lambda table, file: recbole_damf.load_model(file).recommend(user_features=table.assign(tier="a")),
    "a survey": lambda table, file: recbole_damf.calibrate(file, table, "new.pth"),
    "an atomic file": lambda table, _: as_atomic_file(table),
}


def with_user(user):
    rows = NAMED[NAMED["user"] != "Zoë 1"][:40]
    return pd.concat([rows, pd.DataFrame({"user": [user], "item": "Café 501", "rating": 3})])


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("user", "said"),
    [("NA", "the user 'NA' may mark a missing value"), ("ZOË 1.", "differ only in case"), ("Zoe\u0308 1", "an accent")],
)
def test_marks_and_second_spellings_are_named(reader, user, said, model_file, caplog):
    caplog.set_level("INFO")
    result = READERS[reader](with_user(user), model_file)
    if said == "an accent" and reader in ("a side table", "features"):
        # Such a table only describes ids, so it can safely take the log's spelling.
        said = "joined 1 id(s) that the log spells otherwise"
    assert said in caplog.text + str(result)


@pytest.mark.parametrize("reader", READERS)
def test_an_id_that_a_spreadsheet_has_rounded_is_refused(reader, model_file, caplog):
    if reader == "an atomic file":
        READERS[reader](with_user("9.78044E+12"), model_file)
        assert "has lost digits" in caplog.text
        return
    with pytest.raises(DataError, match=r"9.78044E\+12 is stored as a number and has lost digits"):
        READERS[reader](with_user("9.78044E+12"), model_file)


@pytest.mark.parametrize("kind", ["float32", "Float32", "float[pyarrow]", "category", "parquet"])
def test_single_precision_keeps_small_ids_and_refuses_those_that_it_has_merged(kind, model_file):
    def table(first_user):
        users = (LOG["user"] + first_user).astype("float32").astype("float32" if kind == "parquet" else kind)
        frame = LOG.drop(columns="time").assign(user=users)
        return saved(frame.to_parquet(), "log.parquet") if kind == "parquet" else frame

    assert ratings_in(convert_table(table(16_000_000), "log")) == triples(LOG["user"] + 16_000_000)
    for read in (
        lambda rounded: convert_table(rounded, "other"),
        lambda rounded: convert_table(LOG, "other", users=rounded, users_key="user"),
        lambda rounded: recbole_damf.load_model(model_file).predict(rounded),
    ):
        with pytest.raises(DataError, match="has lost digits"):
            read(table(40_000_000))


def test_users_that_are_given_directly_are_treated_alike(model_file, caplog):
    model = recbole_damf.load_model(model_file)
    model.recommend("zoë 1")
    assert "differ only in case" in caplog.text
    for users in (np.array([4e7], np.float32), pd.Series([4e7], dtype="float32")):
        with pytest.raises(DataError, match="has lost digits"):
            model.recommend(users)


def test_a_round_number_as_r_writes_it_has_lost_nothing():
    assert not convert(
        headed({"user": LOG["user"].replace({1: "1e+05"}), "item": LOG["item"], "rating": LOG["rating"]})
    ).warnings


def test_a_column_that_never_varies_for_an_item_is_not_its_rating():
    genres = LOG["item"] % 7 + 1
    conversion = convert(headerless(LOG["user"], LOG["item"], genres, range(1000, 1240), LOG["rating"]))
    assert ratings_in(conversion) == triples()
    assert "column 3 never varies for one item, so column 5 was taken" in conversion.warnings[0]
    named = headed({"user": LOG["user"], "item": LOG["item"], "rating": genres, "verdict": LOG["rating"]})
    with pytest.raises(DataError, match=r"never varies for one item.*--rating-column"):
        convert(named)
    assert ratings_in(convert(named, rating_column="rating")) == triples(ratings=genres)
