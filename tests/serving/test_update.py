"""A served model that keeps learning."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import csr_matrix

import recbole_damf
from recbole_damf import DataError, SettingsError, load_model
from recbole_damf.choice import signals
from recbole_damf.model.link import Link
from recbole_damf.model.residuals import Residuals
from recbole_damf.serving.row_prior import NewRatings, RowPrior
from tests.helpers import FIXTURES

from recbole.quick_start import load_data_and_model

PAIR = ["user_id", "item_id"]


def growing_log():
    """The last 20 users and 8 items arrive only in the latest fifth."""
    random = np.random.default_rng(0)
    truth = 3 + random.normal(0, 0.6, (200, 1)) + random.normal(0, 0.6, 60)
    truth += 0.5 * random.normal(size=(200, 2)) @ random.normal(size=(2, 60))
    users, items = np.nonzero(random.random(truth.shape) < 0.5)
    is_late = (users >= 180) | (items >= 52)
    ratings = random.normal(truth[users, items], 0.3).clip(0, 6).round(1)
    log = pd.DataFrame({"user_id": [f"u{n}" for n in users], "item_id": [f"i{n}" for n in items], "rating": ratings})
    log["timestamp"] = 1_700_000_000 + (np.arange(len(log)) * 7919 % len(log)) + len(log) * is_late
    is_test = random.random(len(log)) < 0.15
    return log[~is_late & ~is_test], log[~is_test].sort_values("timestamp"), log[is_late & is_test]


EARLY, WHOLE, LATE_TEST = growing_log()


def trained(log, folder, model="BayesMF", items=None, **settings):
    recbole_damf.convert_table(log, "log", out=folder, items=items, overwrite=True)
    places = {"data_path": folder, "checkpoint_dir": folder, "show_progress": False}
    return recbole_damf.train(model, "log", epochs=60, refit=True, **places, **settings)["model_file"]


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    return trained(EARLY, tmp_path_factory.mktemp("early"), choice_weight=0.5)


def mse(model, test=LATE_TEST):
    return np.mean((model.predict(test[PAIR])["prediction"] - test["rating"]) ** 2)


def test_a_step_is_the_posterior_that_is_known_in_closed_form():
    random = np.random.default_rng(0)
    partners, pattern = random.normal(size=(9, 3)), csr_matrix(random.random((50, 9)) < 0.6, dtype=float)
    prior = RowPrior(
        random.normal(size=(50, 3)), partners, pattern, np.zeros((9, 1)), Link.IDENTITY, Residuals(0.2, 0.5)
    )
    values, inputs = random.normal(size=9), np.column_stack([np.ones(9), partners[:, 1:]])

    def posterior(count):
        own, precision = inputs[:count], np.linalg.inv(prior._covariance)
        mean = prior.means(csr_matrix(np.arange(9) < count, dtype=float))[0]
        targets = values[:count] - partners[:count, 0] - 3 - 0.2
        return np.linalg.solve(precision + own.T @ own / 0.5, precision @ mean + own.T @ targets / 0.5)

    def step(row, n_earlier, rated, replaced=np.nan):
        new = NewRatings(0 * rated, rated, values[rated], np.full(len(rated), replaced))
        return prior.learnt_rows(row[None], csr_matrix(np.arange(9) < n_earlier, dtype=float), new, partners, 3)[0]

    assert step(np.zeros(3), 0, np.arange(4)) == pytest.approx(posterior(4))
    assert step(posterior(4), 4, np.arange(4, 9)) == pytest.approx(posterior(9), abs=1e-6)
    before, replaced = posterior(9), values[2]
    values[2] += 1
    assert step(before, 9, np.array([2]), replaced) == pytest.approx(posterior(9), abs=1e-6)


def test_an_update_comes_close_to_training_anew_and_leaves_the_first_model_alone(model_file, tmp_path):
    stale = load_model(model_file)
    lists, error = stale.recommend(), mse(stale)
    updated, retrained = stale.update(WHOLE), load_model(trained(WHOLE, tmp_path))
    assert mse(updated) < 1.25 * mse(retrained) < 0.3 * error
    assert stale.recommend().equals(lists)
    report, new = updated.last_update, WHOLE.drop(EARLY.index)
    assert (report.added, report.changed, report.unchanged) == (len(new), 0, len(EARLY))
    assert (report.new_users, report.new_items, report.is_retraining_due) == (20, 8, True)
    assert report.mse_before == pytest.approx(mse(stale, new), rel=1e-4)
    assert report.mse_at_training < 0.3 * report.mse_before
    assert updated.recommend().merge(WHOLE, on=PAIR).empty


def test_the_same_file_twice_changes_nothing_and_a_changed_rating_replaces_the_old_one(model_file):
    once = load_model(model_file).update(WHOLE)
    once.save("once.pth")
    twice = load_model("once.pth").update(WHOLE)
    assert (twice.last_update.added, twice.last_update.changed) == (0, 0)
    assert twice.recommend(explain=True).equals(once.recommend(explain=True))
    row = EARLY.nlargest(1, "rating")
    angry = once.update(row.assign(rating=0, timestamp=1.75e9))
    assert (angry.last_update.changed, angry.last_update.added) == (1, 0)
    before, after = (each.predict(row[PAIR])["prediction"].item() for each in (once, angry))
    assert after < before - 0.3
    assert angry.update(row).last_update.changed == 0
    back = angry.update(row.drop(columns="timestamp"))
    assert back.predict(row[PAIR])["prediction"].item() == pytest.approx(before, abs=0.25 * (before - after))


def test_the_choice_model_is_refreshed_as_if_built_from_all_ratings():
    from tests.choice.test_time import LOG, convert, train

    convert(log=LOG[:-70])
    table = pd.DataFrame({"user_id": LOG.users, "item_id": LOG.items, "rating": LOG.values, "timestamp": LOG.times})
    loaded = load_model(train(refit=True)["model_file"]).update(table)._loaded
    choice, log, shape = loaded.predictor.choice, loaded.rated.training_ratings(), loaded.predictor.shape
    follows, sums = signals.what_follows(log, shape[1])
    np.testing.assert_allclose(choice.follow_sums, sums, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(choice.follows.toarray(), signals.as_shares(follows, sums).toarray(), atol=0.02)
    assert int(loaded.items.names[choice.popularity.argmax()]) > 110
    assert choice.history.nnz == len(LOG)


def test_ratings_for_one_call_add_to_a_users_history_and_unusable_ones_change_nothing(model_file):
    model, user = load_model(model_file), EARLY["user_id"].iloc[0]
    pairs = pd.DataFrame({"user_id": user, "item_id": model.item_ids})
    item, expected = model.recommend(user, k=1).loc[0, ["item_id", "prediction"]]
    before = model.predict(pairs)["prediction"]
    unsurprising = pd.DataFrame({"user_id": [user], "item_id": [item], "rating": [expected]})
    assert model.predict(pairs, unsurprising)["prediction"].tolist() == pytest.approx(before.tolist(), abs=0.05)
    unusable = pd.DataFrame({"user_id": [user, "other"], "item_id": ["unheard of", item], "rating": [0, 3]})
    assert model.predict(pairs, unusable)["prediction"].equals(before)


def test_new_items_start_from_their_features_and_a_calibration_carries_over(tmp_path):
    means = WHOLE.groupby("item_id")["rating"].mean()
    items = pd.DataFrame(
        {"item_id": means.index, "title": "The " + means.index, "grade": np.where(means > 3, "high", "low")}
    )
    is_old = items["item_id"].isin(EARLY["item_id"])
    model = load_model(
        trained(EARLY, tmp_path, "MF", items[is_old], features=True, ignored_features=[], uniform_mean=2)
    )
    updated = model.update(WHOLE.drop(EARLY.index)[:1], item_features=items[~is_old])
    updated.save("new.pth")
    found = (
        load_model("new.pth")
        .recommend("u0", k=8, candidates=items[~is_old]["item_id"].tolist())
        .merge(items, on="item_id")
    )
    assert (found["title_x"] == found["title_y"]).all()
    assert found["grade"].tolist() == sorted(found["grade"])
    assert updated.predict(EARLY[PAIR])["prediction"].mean() == pytest.approx(2, abs=0.1)


def test_labels_are_learnt_too(tmp_path):
    early, whole, test = (log.assign(rating=(log["rating"] > 3).astype(int)) for log in (EARLY, WHOLE, LATE_TEST))
    stale = load_model(trained(early, tmp_path))
    assert mse(stale.update(whole), test) < 0.6 * mse(stale, test)


def test_the_command_writes_a_new_file_and_bad_input_loses_nothing(model_file, cli):
    source = Path(shutil.copy(model_file, "model.pth"))
    content = source.read_bytes()
    WHOLE.to_csv("log.csv", index=False)
    printed = cli("update", source, "log.csv").stdout
    assert "before learning them" in printed
    assert "time to train anew" in printed
    (written,) = Path().glob("model-updated-*.pth")
    assert mse(load_model(written)) < 0.3 * mse(load_model(source))
    with pytest.raises(DataError, match="has been updated"):
        load_data_and_model(written)

    WHOLE.assign(rating=WHOLE["rating"] * 10).to_csv("scale.csv", index=False)
    WHOLE.rename(columns={"user_id": "item_id", "item_id": "user_id"}).to_csv("swapped.csv", index=False)
    Path("empty.csv").touch()
    mistakes = {
        "scale.csv": "far off",
        "swapped.csv": "swapped",
        "empty.csv": "empty",
        "log.csv --item-features log.csv": "features",
    }
    for arguments, message in mistakes.items():
        assert message in cli("update", source, *arguments.split(), "--out", source, status=2).stderr
    assert source.read_bytes() == content
    cli("update", source, "log.csv", "--out", source)
    assert load_model(source).recommend().equals(load_model(written).recommend())


def test_swapped_numbers_are_told_by_their_pairs(tmp_path):
    log = EARLY.assign(user_id=EARLY["user_id"].str[1:], item_id=EARLY["item_id"].str[1:])
    with pytest.raises(DataError, match="other way round"):
        load_model(trained(log, tmp_path, "MF")).update(log.assign(user_id=log["item_id"], item_id=log["user_id"]))


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("v*/**/*.pth")), ids=lambda file: str(file.relative_to(FIXTURES)))
def test_a_file_of_any_release_is_updated_or_told_what_it_lacks(file):
    model = load_model(file)
    ratings = pd.DataFrame({"user_id": "new", "item_id": [*model.item_ids[:3], "fresh"], "rating": 1})
    if torch.load(file, weights_only=True).get("scorer"):
        with pytest.raises(SettingsError, match="has no factors"):
            model.update(ratings)
        return
    model.update(ratings).save("new.pth")
    lists = load_model("new.pth").recommend(["new", model.user_ids[0]], k=2)
    assert len(lists) == 4
    assert np.isfinite(lists["score"]).all()


def test_exclude_leaves_out_items_or_pairs(model_file, cli):
    model = load_model(model_file)
    first = model.recommend(["u0", "u1"], k=4)
    best = first["item_id"][0]
    assert best not in model.recommend(exclude=[best])["item_id"].tolist()
    first[PAIR][:1].to_csv("shown.csv", index=False)
    found = model.recommend(["u0", "u1"], k=3, exclude="shown.csv")["item_id"].tolist()
    assert found == first["item_id"][[1, 2, 3, 4, 5, 6]].tolist()
    assert f",{best}," not in cli("recommend", model_file, "--user=u0", "--exclude=shown.csv").stdout


def test_explain_shows_the_rating_of_the_reason(model_file):
    lists = load_model(model_file).recommend(k=2, explain=True).query("because == 'rated'")
    own = lists.merge(EARLY, left_on=["user_id", "because_id"], right_on=PAIR)
    assert len(own) == len(lists) > 100
    assert own["because_rating"].tolist() == pytest.approx(own["rating"].tolist())


def test_a_user_whose_ratings_were_all_held_out_is_named(caplog):
    late = pd.DataFrame({"user_id": "late", "item_id": ["i0", "i1"], "rating": 5, "timestamp": 2e9})
    recbole_damf.convert_table(pd.concat([EARLY, late]), "log", split="time")
    load_model(recbole_damf.train("MF", "log", epochs=1)["model_file"]).recommend("late")
    assert "all their ratings were held out of training: 'late'" in caplog.text


def test_similar_items_are_from_the_same_public_although_one_user_travels(tmp_path):
    other_town = EARLY.assign(user_id="far " + EARLY["user_id"], item_id="far " + EARLY["item_id"])
    traveller = pd.DataFrame({"user_id": "traveller", "item_id": ["i1", "far i1"], "rating": 3, "timestamp": 1.7e9})
    model = load_model(trained(pd.concat([EARLY, other_town, traveller]), tmp_path, "MF"))
    found = model.similar("i0", k=200)["item_id"]
    assert (len(found), found.str.startswith("far").sum()) == (51, 0)


def test_new_ratings_with_swapped_numbers_are_refused_until_a_flag_confirms_them(tmp_path):
    def numbered(log):
        return log.assign(user_id=log["user_id"].str[1:], item_id=log["item_id"].str[1:])

    model, new = load_model(trained(numbered(EARLY), tmp_path, "MF")), numbered(WHOLE.drop(EARLY.index))
    assert model.update(new).last_update.new_users == 20
    for item in range(20):
        model.update(new[new["user_id"].astype(int) < 52].drop_duplicates("user_id").assign(item_id=str(item)))
    swapped = new.assign(user_id=new["item_id"], item_id=new["user_id"])
    with pytest.raises(DataError, match="other way round"):
        model.update(swapped)
    assert model.update(swapped, user_column="user_id").last_update.new_items > 100


def test_ids_that_passed_through_numbers_are_not_learnt_as_new_ones(tmp_path, caplog):
    def padded(log):
        return log.assign(item_id=log["item_id"].str[1:].str.zfill(4))

    model = load_model(trained(padded(EARLY), tmp_path, "MF"))
    report = model.update(padded(WHOLE).astype({"item_id": int})).last_update
    assert (report.new_items, report.unchanged) == (8, len(EARLY))
    assert "Took 52 item id(s) for known ones" in caplog.text
    model.update(pd.DataFrame({"user_id": "u0", "item_id": ["0007", "7.0"], "rating": 3}))
    assert "such as '7.0', are the same number as another id" in caplog.text


def test_only_a_believable_later_time_keeps_a_rating_from_being_changed(tmp_path, caplog):
    log = EARLY.assign(timestamp=np.where(np.arange(len(EARLY)) == 0, 4.1e9, EARLY["timestamp"]))
    undated = WHOLE.drop(EARLY.index)[:5].drop(columns="timestamp")
    model = load_model(trained(log, tmp_path, "MF")).update(undated)
    assert model.update(pd.concat([log[:1], undated]).assign(rating=0.05, timestamp=1.8e9)).last_update.changed == 6
    assert model.update(log[1:2].assign(rating=0.05, timestamp="2023-11-14")).last_update.changed == 1
    assert "passed over" not in caplog.text
    assert model.update(log[1:2].assign(rating=0.05, timestamp="2023-11-13")).last_update.changed == 0
    assert "1 rating(s) are passed over" in caplog.text


def test_a_growing_log_may_rate_a_pair_again(model_file):
    again = EARLY[:1].assign(rating=0.05, timestamp=1.8e9)
    assert load_model(model_file).update(pd.concat([again, EARLY])).last_update.changed == 1


def test_new_items_get_titles_in_a_model_without_features_even_a_night_later(tmp_path):
    items = pd.DataFrame({"item_id": [f"i{n}" for n in range(70)], "title": [f"Film {n}" for n in range(70)]})
    model = load_model(trained(EARLY, tmp_path, "MF", items[:52])).update(WHOLE).update(WHOLE, item_features=items)
    assert len(model.item_ids) == 60
    assert model.recommend("u0", candidates=["i55"], include_rated=True)["title"].item() == "Film 55"


def test_held_out_ratings_do_not_make_training_due_and_unused_times_are_named(caplog):
    recbole_damf.convert_table(EARLY.drop(columns="timestamp"), "log", valid_share=0.2)
    model = load_model(recbole_damf.train("MF", "log", epochs=5, choice_weight=0.5)["model_file"])
    report = model.update(EARLY).last_update
    assert report.held_out == report.added == pytest.approx(0.4 * len(EARLY), abs=1)
    assert (report.share_since_training, report.mse_before) == (0, None)
    assert "The model has no times" in caplog.text


def test_ratings_on_a_smaller_scale_are_named(model_file, caplog):
    load_model(model_file).update(WHOLE)
    assert "their scale" not in caplog.text
    load_model(model_file).update(WHOLE.assign(rating=WHOLE["rating"] / 3))
    assert "their scale" in caplog.text


def test_exclude_may_be_empty_and_names_users_that_it_cannot_match(model_file, caplog):
    model = load_model(model_file)
    Path("empty.csv").touch()
    Path("header.csv").write_text("item_id\n")
    for nothing in ("empty.csv", "header.csv", pd.DataFrame(columns=PAIR)):
        assert model.recommend("u0", exclude=nothing).equals(model.recommend("u0"))
    model.recommend("u0", exclude=pd.DataFrame({"user_id": ["U0", "u1"], "item_id": "i1"}))
    assert "1 unknown user(s) have pairs to exclude: 'U0'" in caplog.text
