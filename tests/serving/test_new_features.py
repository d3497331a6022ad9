"""Ids that are given with their features after training, against the same ids listed before it."""

import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import log_ndtr

from recbole_damf import DataError, SettingsError, convert_table, load_dataset, load_model, register_backbone, train
from recbole_damf.choice.model import FLOOR
from tests.helpers import FIXTURES, recommender

N_USERS, N_ITEMS, NEW = 120, 100, 20


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Teams like genres, and dear items are better. The last users and items have no ratings in the log."""
    random = np.random.default_rng(0)
    team, genre, price = random.integers(3, size=N_USERS), random.integers(4, size=N_ITEMS), random.normal(size=N_ITEMS)
    liking = 3 + 0.8 * random.normal(size=(3, 4))[team][:, genre] + 0.4 * price + random.normal(0, 0.4, (N_USERS, 1))
    users, items = np.indices(liking.shape).reshape(2, -1)
    rows = pd.DataFrame({"user_id": [f"u{n}" for n in users], "item_id": [f"i{n}" for n in items]})
    rows["rating"] = (liking + random.normal(0, 0.4, liking.shape)).round().clip(1, 5).ravel()
    people = pd.DataFrame({"user_id": [f"u{n}" for n in range(N_USERS)], "team": [f"t{n}" for n in team]})
    goods = pd.DataFrame({"item_id": [f"i{n}" for n in range(N_ITEMS)], "genre": [f"g{n}" for n in genre]})
    goods = goods.assign(price=price, title=[f"Thing {n}" for n in range(N_ITEMS)])
    is_new_user, is_new_item = users >= N_USERS - NEW, items >= N_ITEMS - NEW
    log, folder = rows[~is_new_user & ~is_new_item & (random.random(len(rows)) < 0.3)], tmp_path_factory.mktemp("shop")
    convert_table(log, "before", users=people, items=goods, out=folder)
    convert_table(log, "after", users=people[:-NEW], items=goods[:-NEW], out=folder)
    is_first = (items + 7 * users) % 25 == 0
    return SimpleNamespace(
        folder=folder,
        tables={"user_features": people[-NEW:], "item_features": goods[-NEW:]},
        unrated=rows[is_new_user | is_new_item],
        first=rows[is_new_user & is_first],
        later=rows[is_new_user & ~is_first],
        **{name: load_dataset(name, folder, features=True) for name in ("before", "after")},
    )


def trained(name, study, **settings):
    return recommender(name, study, features=True, ignored_features=[], **{"epochs": 60} | settings)


def error(model, rows, **tables):
    return (model.predict(rows[["user_id", "item_id"]], **tables)["prediction"] - rows["rating"]).pow(2).mean()


@pytest.mark.parametrize(("name", "settings"), [("BayesMF", {}), ("DAMF", {"beta": 0.02})])
def test_ids_given_afterwards_do_as_well_as_those_listed_before_and_first_ratings_add_up(name, settings, shop):
    before, after = (trained(name, study, **settings) for study in (shop.before, shop.after))
    listed = error(before, shop.unrated)
    assert error(after, shop.unrated, **shop.tables) == pytest.approx(listed, rel=0.05)
    assert listed < 0.6 * error(after, shop.unrated)

    with_both = error(before, shop.later, ratings=shop.first)
    assert with_both < 0.95 * error(before, shop.later)
    assert error(after, shop.later, ratings=shop.first, **shop.tables) == pytest.approx(with_both, rel=0.05)
    assert with_both < 0.9 * error(after, shop.later, ratings=shop.first, item_features=shop.tables["item_features"])


@pytest.mark.parametrize(
    ("name", "settings"),
    [("BayesMF", {"burn_in": 2}), ("MF", {}), ("MF", {"backbone": "LightGCN"}), ("MF", {"backbone": "NeuMF"})],
)
def test_a_new_id_gets_the_very_row_of_an_unrated_one_with_its_features(name, settings, shop):
    model = trained(name, shop.before, epochs=6, **settings)
    pairs = pd.concat([shop.unrated[::7], pd.DataFrame({"user_id": ["u5", "u3"], "item_id": ["i2", "i9"]})])
    names = {name: f"new {name}" for table in shop.tables.values() for name in table.iloc[:, 0]}
    tables = {key: table.replace(names) for key, table in shop.tables.items()}
    expected = model.predict(pairs[["user_id", "item_id"]])["prediction"].to_numpy()
    for given, features in ((pairs.replace(names), tables), (pairs, shop.tables)):
        found = model.predict(given[["user_id", "item_id"]], **features)["prediction"].to_numpy()
        assert found == pytest.approx(expected, abs=1e-4)


def test_new_features_replace_those_of_an_unrated_item_and_leave_a_rated_one_alone(shop):
    model, goods = trained("MF", shop.before, epochs=10), shop.tables["item_features"]
    pairs = pd.DataFrame({"user_id": "u0", "item_id": ["i0", "i80", "i81"]})
    changed = goods.iloc[[1, 1]].assign(item_id=["i0", "i80"])
    old, new = (model.predict(pairs, item_features=table)["prediction"].to_numpy() for table in (None, changed))
    assert new == pytest.approx(old[[0, 2, 2]], abs=1e-5)


def test_the_command_lists_new_items_for_new_users_at_the_choice_models_floor(shop, cli):
    settings = {"features": True, "ignored_features": [], "epochs": 10, "choice_weight": 1, "data_path": shop.folder}
    file = train("MF", "after", **settings)["model_file"]
    for name, table in shop.tables.items():
        table.to_csv(f"{name}.csv", index=False)
    flags = ["--user-features", "user_features.csv", "--item-features", "item_features.csv"]
    lists = pd.read_csv(io.StringIO(cli("recommend", file, "-k", N_ITEMS, "--explain", *flags).stdout))
    assert lists["user_id"].unique().tolist() == shop.tables["user_features"]["user_id"].tolist()
    new = lists[lists["item_id"] == "i99"].query("1 < prediction < 5")
    assert set(new["title"]) == {"Thing 99"}
    choice = load_model(file)._loaded.predictor.choice
    margins = (new["prediction"].to_numpy() - choice.mean_rating) / choice.rating_error
    assert new["score"].to_numpy() == pytest.approx(log_ndtr(margins) + np.log(FLOOR), abs=1e-3)
    new[["user_id", "item_id"]].to_csv("pairs.csv", index=False)
    predicted = pd.read_csv(io.StringIO(cli("predict", file, "pairs.csv", *flags).stdout))
    assert predicted["prediction"].to_numpy() == pytest.approx(new["prediction"].to_numpy(), abs=1e-4)

    content = torch.load(file, weights_only=True)
    content["feature_maps"]["item"]["fields"] = content["feature_maps"]["item"]["fields"].replace("spread", "bread")
    torch.save(content, file)
    with pytest.raises(DataError, match="damaged"):
        load_model(file).recommend("u0", **shop.tables)


def test_a_model_that_cannot_use_the_table_says_so(shop, caplog):
    goods = shop.tables["item_features"]
    for model in (recommender("MF", shop.after, epochs=1), load_model(FIXTURES / "v2/damf.pth")):
        with pytest.raises(SettingsError, match=r"--item-features needs .* Train anew"):
            model.recommend(item_features=goods)
    model = recommender("MF", shop.after, epochs=1, features=True, ignored_features=["item.genre", "item.price"])
    model.recommend("u0", item_features=goods)
    assert "ignores all its item features" in caplog.text


@register_backbone
class Hybrid(torch.nn.Module):
    def __init__(self, n_users, n_items, size, content=None):
        super().__init__()
        self.own = torch.nn.Embedding(n_users + n_items, size)
        self.register_buffer("content", torch.linspace(-1, 1, n_items)[:, None])
        self.project = torch.nn.Linear(1, size)

    def embeddings(self):
        users, items = self.own.weight.split([len(self.own.weight) - len(self.content), len(self.content)])
        return users, items + self.project(self.content)


def test_an_unrated_id_keeps_what_a_backbone_computes_from_content_and_loses_its_own_weights(shop):
    ignored = sorted(shop.before.training.field_names)
    stored = recommender("DAMF", shop.before, backbone="Hybrid", epochs=2, features=True, ignored_features=ignored)
    stored, names = stored._loaded.stored, ("content", "project.weight", "project.bias")
    content, weight, bias = (stored.state_dict[f"network.backbone.{name}"] for name in names)
    torch.testing.assert_close(stored.predictor.item_factors[-NEW:], (content @ weight.T + bias)[-NEW:])
    assert not stored.predictor.user_factors[-NEW:].any()


def test_an_array_that_the_model_file_cannot_hold_is_refused_before_training(shop):
    with pytest.raises(SettingsError, match="give an array as lists"):
        train("MF", "after", data_path=shop.folder, backbone="Hybrid", backbone_settings={"content": np.ones(3)})
