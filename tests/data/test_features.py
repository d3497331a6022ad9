import numpy as np
import pytest

from recbole_damf import DataError, Ratings, TrainingData
from recbole_damf.data.features import Feature


def test_tokens_are_centred_blanks_are_zero_and_lone_categories_are_left_out():
    feature = Feature.from_tokens("genre", [["a", "b"], ["a"], [], ["b", "only"], ["a"]])
    assert feature.columns.tolist() == [[0.25, 0.5], [0.25, -0.5], [0, 0], [-0.75, 0.5], [0.25, -0.5]]


def test_numbers_are_standardised_and_one_outlier_does_not_flatten_the_rest():
    columns = Feature.from_numbers("age", [*[20, 40] * 200, np.nan, 1e9]).columns[:, 0]
    assert columns[[0, 1, -2, -1]] == pytest.approx([-1, 1, 0, 3], abs=0.02)


def test_features_that_say_nothing_are_dropped_and_wrong_lengths_are_refused():
    ratings, constant = Ratings([0, 1], [0, 1], [1, 5]), Feature.from_numbers("x", [7, 7])
    assert not TrainingData(2, 2, ratings, user_features=[constant]).has_features
    with pytest.raises(DataError, match="one row for each"):
        TrainingData(3, 2, ratings, user_features=[constant])
