import tracemalloc

import numpy as np
import pytest

from recbole_damf import SettingsError, simulate
from recbole_damf.datasets.dataset_options import Simulation
from recbole_damf.datasets.simulation import World

NO_BIAS = {"by_rating": 0, "by_popularity": 0, "by_taste": 0}


def test_a_seed_fixes_the_study():
    assert simulate(seed=1).fingerprint == simulate(seed=1).fingerprint != simulate(seed=2).fingerprint


@pytest.mark.parametrize(
    ("selection", "low", "high"),
    [
        ({}, -0.05, 0.05),
        ({"by_rating": 0.5}, 0.5, 1.2),
        ({"by_rating": -0.5}, -0.9, -0.3),
        ({"by_popularity": 1}, 0.05, 0.4),
        ({"by_taste": 2}, 0.3, 0.9),
    ],
)
def test_each_kind_of_selection_shifts_the_log(selection, low, high):
    study = simulate(**NO_BIAS | selection)
    assert low < study.training.train.values.mean() - study.test.values.mean() < high


def test_pairs_are_logged_as_often_as_their_propensities_say():
    world, random = World(Simulation(users=8, items=10, ratings_per_user=3)), np.random.default_rng(0)
    seen = np.zeros((8, 10))
    for _ in range(2000):
        log = world.draw_log(random)
        seen[log.users, log.items] += 1 / 2000
    assert np.abs(seen.ravel() - world.propensity(*np.divmod(np.arange(80), 10))).max() < 0.04


def test_no_users_by_items_matrix_is_allocated():
    tracemalloc.start()
    simulate(users=50_000, items=50_000, ratings_per_user=2, surveyed_share=0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000**2 / 20


def test_impossible_sizes_are_refused():
    with pytest.raises(SettingsError, match="too few"):
        simulate(items=10)
