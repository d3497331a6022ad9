"""From runs to the rows, marks and sentences that a reader sees."""

import numpy as np
import pytest

from recbole_damf.leaderboards.reports import captions, cells
from recbole_damf.leaderboards.standings import Standing, leaders_of, rows_of
from recbole_damf.metrics.by_user import ByUser

NOISE = np.tile([0.5, -0.5], 50)


def standing(name, values, key="mse", uses=()):
    result = Standing(name, "method", frozenset(uses))
    result.add(0, 0, {"fit_seconds": 1.0, "settings": {}}, {key: ByUser.mean_of(values)})
    return result


def content_of(standings, key="mse"):
    protocol = {"reference": standings[0].name, "seeds": [0], "splits": 1}
    return {
        "rows": rows_of(standings, standings[0].name, [key]),
        "leaders": leaders_of(standings, key),
        "protocol": protocol,
    }


@pytest.mark.parametrize(("key", "sign"), [("mse", -1), ("graded_ndcg@5", 1)])
@pytest.mark.parametrize(("lead", "by_chance"), [(0.05, True), (0.2, False)])
def test_a_lead_is_within_chance_just_where_its_interval_holds_0(key, sign, lead, by_chance):
    # The users' differences have a standard error of 0.05.
    content = content_of([standing("MF", np.ones(100), key), standing("Best", 1 + sign * lead + NOISE, key)], key)
    (sentence,) = captions.leaders(content)
    assert f"Best leads with {cells.label(key)} {1 + sign * lead:.3f}: {lead:.3f} ahead of MF" in sentence
    assert ("within chance" in sentence) == by_chance
    assert [row["name"] for row in content["rows"]] == ["Best", "MF"]
    assert cells.table(content, [key]).best == {("Best", 1)}


def test_one_failed_run_keeps_a_row_from_leading():
    lucky = standing("Lucky", np.zeros(100))
    lucky.fail(0, 1, "It diverged.", {})
    content = content_of([standing("MF", np.ones(100)), standing("Worse", 2 + NOISE), lucky])
    assert content["leaders"]["overall"]["name"] == "MF"
    assert (content["rows"][-1]["mean"], content["rows"][-1]["difference"]) == ({}, {})


def test_every_split_has_the_same_weight_in_an_interval_as_in_the_mean():
    small, large = ByUser.mean_of(np.array([1.0])), ByUser.mean_of(np.array([3.0, 3.0, 3.0]))
    assert (small.among(np.array([0]), 4) + large.among(np.array([1, 2, 3]), 4)).value == pytest.approx(2)
