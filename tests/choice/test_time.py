"""Lists that follow time, on simulated logs in which items rise and fade, and users watch series in order."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import recbole_damf
from recbole_damf import DataError, Ratings, SettingsError, TrainingData, load_model
from recbole_damf.choice import signals
from recbole_damf.choice.fit import fit_choice_model
from recbole_damf.data.splits import hold_out
from tests.helpers import reverse_ratings, rows_of

N_USERS, N_ITEMS, START = 300, 120, 1_700_000_000


def fashions(n_ratings=5000):
    """Most ratings are of the few items that are in fashion. The others are of the sequel to the user's last item."""
    random, last, rows = np.random.default_rng(0), {}, {}
    for step in range(n_ratings):
        user, in_fashion = random.integers(N_USERS), step * N_ITEMS // n_ratings
        item = (
            (last[user] + 37) % N_ITEMS
            if user in last and random.random() < 0.4
            else abs(in_fashion - random.integers(8))
        )
        rows.setdefault((user, item), (random.integers(3, 6), START + step))
        last[user] = item
    return Ratings(
        *np.array(list(rows)).T, [value for value, _ in rows.values()], times=[time for _, time in rows.values()]
    )


LOG = fashions()


def convert(name="log", log=LOG, **options):
    table = pd.DataFrame({"user_id": log.users, "item_id": log.items, "rating": log.values, "timestamp": log.times})
    return recbole_damf.convert_table(table, name, **options).folder


def train(name="log", **settings):
    return recbole_damf.train("MF", name, epochs=5, choice_weight=1, **settings)


def chances(log):
    return fit_choice_model(TrainingData(N_USERS, N_ITEMS, log)).log_chances(np.arange(N_USERS))


def test_the_signals_worked_out_on_paper():
    log = Ratings([0, 0, 0, 1, 1], [0, 1, 2, 0, 2], np.ones(5), times=[1, 2, 3, 4, 5])
    follows, sums = signals.what_follows(log, 3)
    assert follows.toarray() == pytest.approx(np.array([[0, 0.8, 0.64 + 0.8], [0, 0, 0.8], [0, 0, 0]]))
    assert sums == pytest.approx([2.24, 0.8, 0])
    assert signals.latest_items(log, 2, 3).toarray()[0] == pytest.approx(0.5 ** (np.array([2, 1, 0]) / 3))
    # A tenth of five ratings is a half-life of half a rating.
    assert signals.item_counts(log, 3)[2] == pytest.approx([4**-4 + 4**-1, 4**-3, 4**-2 + 1])


def test_lists_follow_the_time_unless_told_not_to(cli):
    convert(split="last")
    timed, timeless = train(), train(choice_time=False)
    assert timed["lists"]["model"] > 1.3 * timeless["lists"]["model"]
    assert timed["lists"]["recently_popular"] > timed["lists"]["most_popular"]
    assert timed["choice_signals"]["follows"] > 0 == timeless["choice_signals"]["follows"]
    printed = cli("train", "-m", "MF", "-d", "log", "--epochs=2", "--choice_weight=0.01").stdout
    assert "The recently popular items do better" in printed
    assert "Users' choices follow" in printed
    board = recbole_damf.leaderboard("log", models=["MF"], protocol="lists", seeds=1, epochs=1)
    recent = next(row for row in board.rows if row["name"] == "Recently popular")
    assert recent["mean"]["list_ndcg@10"] == pytest.approx(timed["lists"]["recently_popular"])


def test_a_refit_faces_the_future_however_the_log_was_split():
    convert()
    scored, served = train()["choice_signals"], train(refit=True)["choice_signals"]
    assert served["rising_now"] > scored["rising_now"] + 0.2


def test_changing_the_test_ratings_or_their_times_changes_no_list():
    folder = convert(split="time")
    before = load_model(train()["model_file"]).recommend()
    reverse_ratings(folder / "log.test.inter")
    file = folder / "log.test.inter"
    file.write_text(file.read_text().replace("\t17000", "\t16000"))
    assert load_model(train()["model_file"]).recommend().equals(before)


def test_with_times_in_whole_days_neither_the_order_of_rows_nor_that_of_ids_counts():
    days, random = replace(LOG, times=LOG.times // 150), np.random.default_rng(1)
    users, items = random.permutation(N_USERS), random.permutation(N_ITEMS)
    other = replace(days, users=users[days.users], items=items[days.items])[random.permutation(len(days))]
    np.testing.assert_allclose(chances(other)[users][:, items], chances(days), atol=0.02)


@pytest.mark.parametrize("kind", ["partly missing", "one from 2099", "whole days"])
def test_odd_times_give_sound_lists(kind):
    rest, latest = hold_out(LOG, "time", 0.02)
    times = {
        "partly missing": np.where(np.arange(len(rest)) % 3, rest.times, np.nan),
        "one from 2099": np.r_[4.07e9, rest.times[1:]],
        "whole days": rest.times // 50,
    }
    plain, odd = (
        chances(each)[latest.users].argsort().argsort()[np.arange(len(latest)), latest.items]
        for each in (rest, replace(rest, times=times[kind]))
    )
    assert odd.mean() > 0.95 * plain.mean() > 0.7 * N_ITEMS


def test_equal_times_are_no_times():
    assert np.array_equal(chances(replace(LOG, times=np.ones(len(LOG)))), chances(replace(LOG, times=None)))


def test_times_arrive_exactly_and_blank_ones_stay_blank():
    convert(log=replace(LOG, times=np.r_[np.nan, LOG.times[1:]]))
    times = np.sort(np.concatenate([part.times for part in recbole_damf.load_dataset("log").parts]))
    np.testing.assert_array_equal(times, np.r_[LOG.times[1:], np.nan])


def test_strangers_get_what_is_popular_now_and_explain_says_so():
    rare = Ratings([0, 1], [500, 500], [4, 4], times=[START, START])
    convert(log=Ratings.joined([LOG, rare]))
    model = load_model(train(refit=True)["model_file"])
    one_rare_item = pd.DataFrame({"user_id": ["new"], "item_id": [500], "rating": [4]})
    for lists in (
        model.recommend("nobody", k=3, explain=True),
        model.recommend(k=3, ratings=one_rare_item, explain=True),
    ):
        assert (lists["item_id"].astype(int) > 108).all()
        assert (set(lists["because"]), set(lists["because_id"])) == ({"rising"}, {""})
    known = model.recommend(explain=True)
    assert {"rated", "rising"} <= set(known["because"])
    assert ((known["because"] == "rated") == (known["because_id"] != "")).all()


def test_split_last_holds_out_each_users_two_latest_ratings():
    folder = convert(
        log=Ratings.joined([LOG, Ratings([900, 901, 901], [1, 1, 2], [3, 3, 3], times=START + np.arange(3))]),
        split="last",
    )
    own = LOG[LOG.users == 7].items
    for part, item in (("test", own[-1]), ("valid", own[-2])):
        assert [row[1] for row in rows_of(folder, part) if row[0] == "7"] == [str(item)]
    assert [row[:2] for row in rows_of(folder, "train") if int(row[0]) >= 900] == [("900", "1"), ("901", "1")]


def test_split_at_tests_on_everything_from_a_date(cli):
    folder = convert(split_at="2023-11-14 23:20")
    assert len(rows_of(folder, "test")) == (LOG.times >= START + 4000).sum()
    with pytest.raises(DataError, match="No rating is from"):
        convert("late", split_at="2030-01-01")
    with pytest.raises(DataError, match="No rating is from 2024"):
        convert("year", split_at="2024")
    with pytest.raises(DataError, match="leaves too few for training"):
        convert("early", split_at=START + 10)
    with pytest.raises(SettingsError, match="Cannot read --split-at"):
        convert("odd", split_at="soon")
