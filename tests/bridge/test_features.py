import json
import logging
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from recbole_damf import DataError, convert_table, load_dataset
from recbole_damf.bridge.config.saved import as_stock_checkpoint
from recbole_damf.bridge.loading import has_features
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.side_tables import read_features
from recbole_damf.model.model_file import ModelFile
from tests.bridge.steps import fitted, random_rows, write_file, write_log
from tests.helpers import FIXTURES
from tests.io.logs import LOG, saved

from recbole.data import create_dataset
from recbole.quick_start import load_data_and_model

HEADER = "item_id:token title:token colour:token tags:token_seq price:float sku:token blurb:token_seq imdbId:float"


def item_row(number, name=None):
    colour, tags = ("red", "NA", "")[number % 3], ("a b", "b", "c", "")[number % 4]
    price = "" if number == 0 else number % 5
    return name or f"i{number}", f"Tí tle {number % 2}", colour, tags, price, f"s{number}", f"the w{number}", number * 7


@pytest.fixture
def shop():
    """Items i0 to i19 are rated. The side file lacks i19, and begins with an item that nobody has rated."""
    write_log()
    write_file("log", "item", HEADER, [item_row(3, "NA"), *map(item_row, range(19))])


def test_categories_and_numbers_become_features_and_ids_and_text_do_not(shop, caplog):
    caplog.set_level(logging.INFO)
    study = load_dataset("log", features=True)
    columns = {feature.name: feature.columns for feature in study.training.item_features}
    assert {name: each.shape[1] for name, each in columns.items()} == {"colour": 2, "tags": 3, "price": 1}
    assert "log.item: colour, tags, price. Not used: title (a title or free text), sku (ids" in caplog.text
    row = {name: number for number, name in enumerate(study.item_ids)}
    for field, blank in (("colour", "i2"), ("tags", "i3"), ("price", "i0")):
        assert not columns[field][[row[blank], row["i19"]]].any()
    assert np.array_equal(columns["colour"][row["NA"]], columns["colour"][row["i0"]])
    assert columns["price"][row["i4"]] > columns["price"][row["i1"]]


def test_features_change_neither_the_ratings_nor_the_rated_ids(shop):
    plain, featured = load_dataset("log"), load_dataset("log", features=True)
    assert not plain.training.has_features
    assert featured.item_ids == [*plain.item_ids, "NA"]
    assert [part.fingerprint() for part in featured.parts] == [part.fingerprint() for part in plain.parts]


def test_filters_hold_for_side_files_too(shop):
    assert "NA" not in load_dataset("log", features=True, item_inter_num_interval="[1,inf)").item_ids
    assert "i19" not in load_dataset("log", features=True, filter_inter_by_user_or_item=True).item_ids


def test_titles_are_read_with_or_without_features(shop):
    study = load_dataset("log")
    titles = dict(zip(study.item_ids, study.item_titles, strict=True))
    assert (titles["i1"], titles["i19"]) == ("Tí tle 1", "")


def test_load_col_chooses_the_fields(shop, caplog):
    def used(**settings):
        return [feature.name for feature in load_dataset("log", features=True, **settings).training.item_features]

    inter = {"inter": ["user_id", "item_id", "rating"]}
    assert used(load_col=inter | {"item": ["item_id", "tags"]}) == ["tags"]
    assert used(load_col=inter) == used(load_col=None) == ["colour", "tags", "price"]
    assert used(unload_col={"item": ["tags"]}) == ["colour", "price"]
    load_dataset("log", load_col=inter | {"item": ["item_id", "tags"]})
    assert "no use for: load_col.item" in caplog.text


def test_a_dataset_without_usable_features_says_why():
    write_log()
    with pytest.raises(DataError, match=r"has no log\.user or log\.item"):
        load_dataset("log", features=True)
    write_file("log", "user", "user_id:token mail:token land:token", [(f"u{n}", f"{n}@x", "fr") for n in range(30)])
    with pytest.raises(DataError, match=r"mail \(ids or free text\), land \(tells no two apart\)"):
        load_dataset("log", features=True)
    assert not has_features("log", {})
    write_file("log", "user", "user_id:token age:float", [(f"u{n}", 20 + n % 9) for n in range(30)])
    assert has_features("log", {"epochs": 3})
    write_file("log", "user", "user_id:token age:float", [("u0", 20), ("u1", "old")])
    with pytest.raises(DataError, match="the age of 'u1' is 'old'"):
        load_dataset("log", features=True)


def test_a_damaged_item_file_costs_only_the_titles(caplog):
    write_log()
    write_file("log", "item", "no header", [])
    assert load_dataset("log").item_titles is None
    assert "no titles" in caplog.text


def test_an_unrated_item_is_predicted_from_its_features_also_after_reloading():
    write_log(rows=[(user, item, 1 + 4 * (int(item[1:]) % 2), time) for user, item, _, time in random_rows()])
    write_file("log", "item", "item_id:token kind:token", [(f"i{n}", ("bad", "good")[n % 2]) for n in range(22)])
    run = fitted(dataset="log", features=True, epochs=40)
    _, model, dataset, *_ = load_data_and_model(run.trainer.saved_model_file)
    rows = run.test.dataset.inter_feat[:2]
    rows["item_id"][:] = rows["item_id"].new_tensor(dataset.token2id("item_id", ["i20", "i21"]))
    bad, good = model.predict(rows)
    assert good > bad + 0.3


def test_the_fields_of_ml_100k():
    study = load_dataset("ml-100k", features=True)
    assert [feature.name for feature in study.training.user_features] == ["age", "gender", "occupation"]
    assert [feature.name for feature in study.training.item_features] == ["release_year", "class"]
    assert study.item_titles[study.item_ids.index("1")] == "Toy Story"


def test_an_id_that_looks_like_a_blank_keeps_its_ratings_when_recbole_loads_the_side_file(shop):
    write_log(rows=[(user, item.replace("i19", "NA"), *rest) for user, item, *rest in random_rows()])
    assert sum(map(len, load_dataset("log", load_col=None).parts)) == 400


def test_training_uses_exactly_the_kinds_that_convert_printed():
    random = np.random.default_rng(0)
    users = pd.DataFrame({"user": range(1, 31), "job_title": ["cook", "nurse"] * 15, "mail": list(map(hex, range(30)))})
    users = users.assign(area=random.integers(1, 4, 30), taste=random.normal(size=(30, 4)).tolist(), same="x")
    conversion = convert_table(LOG, "log", users=users, user_field={"area": "category"})
    printed = re.findall(r"'(\w+)' \((\w+)", next(note for note in conversion.notes if "kept the fields" in note))
    features = load_dataset("log", features=True).training.user_features
    assert [(each.name, each.encoding["kind"]) for each in features] == printed
    assert printed == [("job_title", "category"), ("area", "category"), ("taste", "vector")]


def test_an_items_row_is_the_same_whether_it_is_listed_before_training_or_given_afterwards():
    random = np.random.default_rng(0)
    items = pd.DataFrame({"item": range(501, 531), "Genre List": random.choice(["A b|C", "C", "D|A b", ""], 30)})
    items = items.assign(price=[f"${price:,.0f}" for price in random.lognormal(7, 2, 30)])
    items = items.assign(vector=random.normal(size=(30, 3)).tolist())
    studies = {}
    for name, rows in (("all", items), ("rated", items[:25])):
        convert_table(LOG, name, items=saved(rows.to_csv(index=False)))
        studies[name] = load_dataset(name, features=True)
    encodings = json.loads(json.dumps([each.encoding for each in studies["rated"].training.item_features]))
    for table in (items[25:], saved(items[25:].to_csv(index=False, sep=";")), "dataset/all/all.item"):
        later = read_features(table, Reading(), "item", encodings)
        rows = [studies["all"].item_ids.index(item) for item in later.ids]
        for given, listed in zip(later.features, studies["all"].training.item_features, strict=True):
            assert np.array_equal(given.columns, listed.columns[rows])


def test_recboles_float_seq_is_a_vector_and_context_is_named_as_unused(caplog):
    rows = [(user, item, rating, "tv") for user, item, rating, _ in random_rows()]
    write_file("log", "inter", "user_id:token item_id:token rating:float device:token", rows)
    write_file("log", "item", "item_id:token place:float_seq", [(f"i{n}", f"{n % 2} {n / 9}") for n in range(19)])
    study = load_dataset("log", features=True, load_col={"inter": ["user_id", "item_id", "rating", "device"]})
    (place,) = study.training.item_features
    assert place.shape == (20, 2)
    assert not place.columns[study.item_ids.index("i19")].any()
    assert "Not used: device" in caplog.text


def test_a_dataset_of_format_1_gives_the_features_that_it_gave():
    study = load_dataset("shop", FIXTURES / "v2/dataset", features=True)
    found = {each.name: each.fingerprint() for each in study.training.item_features}
    assert found == json.loads((FIXTURES / "v2/features.json").read_text())


def test_a_model_of_release_0_2_meets_its_own_features_in_a_dataset_from_elsewhere():
    shutil.copytree(FIXTURES / "v2/dataset", "dataset")
    Path("dataset/shop/shop.json").unlink()
    file = Path(fitted(dataset="shop", features=True, epochs=1).trainer.saved_model_file)
    stored = ModelFile.load(file)
    assert len(create_dataset(as_stock_checkpoint(stored, file)["config"]).features["item"]) == 4
    content = torch.load(file, weights_only=True) | {"format_version": 3}
    del content["config"]["old_feature_rules"]
    config = as_stock_checkpoint(ModelFile.from_content(content, file), file)
    found = {each.name: each.fingerprint() for each in create_dataset(config["config"]).features["item"]}
    assert found == json.loads((FIXTURES / "v2/features.json").read_text())


def test_a_dataset_of_format_2_opens():
    study = load_dataset("shop", FIXTURES / "v3/dataset", features=True)
    found = {each.name: each.fingerprint() for each in study.training.item_features}
    assert found == json.loads((FIXTURES / "v3/features.json").read_text())
    assert study.item_titles[study.item_ids.index("3")] == "Thing 3"
