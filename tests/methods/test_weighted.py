import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

from recbole_damf import MF, MFDR, MFIPS, CausE, DataError, Ratings, TrainingData
from recbole_damf.serving.predictor import Predictor
from tests.helpers import dense, fit

TRUTH = np.array([[1.0, 5, 2], [4, 1, 5]])
TRUE_PROPENSITIES = np.array([[0.2, 0.9, 0.3], [0.6, 0.1, 0.8]])
WRONG_PROPENSITIES = np.full((2, 3), 0.5)
USERS, ITEMS = np.divmod(np.arange(6), 3)


def expected_and_ideal(method, propensities=None, right_imputations=False):
    """The loss and its gradient, averaged over all 64 observation patterns; and those of the ideal loss."""
    everything = Ratings(USERS, ITEMS, TRUTH.ravel(), None if propensities is None else propensities.ravel())
    options = {} if method is MF else {"propensity": "column", "self_normalize": False, "propensity_floor": 0}
    module = method(TrainingData(2, 3, everything), embedding_size=2, **options)
    residuals = torch.tensor(TRUTH).float() - dense(module.model.score())
    if right_imputations:
        module.partner.user_factors.data, module.partner.item_factors.data = torch.eye(2), residuals.detach().T

    def with_gradient(loss):
        parts = torch.autograd.grad(loss, list(module.model.parameters()))
        return torch.cat([loss.detach()[None], *(part.ravel() for part in parts)]).numpy()

    expected = 0
    for seen in map(np.array, itertools.product([False, True], repeat=6)):
        chance = np.where(seen, TRUE_PROPENSITIES.ravel(), 1 - TRUE_PROPENSITIES.ravel()).prod()
        if seen.any():
            module.data = TrainingData(2, 3, everything[seen])
            loss = module.loss(module.batch_source(everything[seen]).batch(0))
        else:
            # No rating: only the terms over all pairs remain.
            batch = module.batch_source(everything).batch(0)
            batch.mean = lambda values: 0 * values.sum()
            loss = module.loss(batch)
        expected = expected + chance * with_gradient(loss)
    return expected, with_gradient(residuals.square().mean())


@pytest.mark.parametrize(
    ("method", "propensities", "right_imputations", "unbiased"),
    [
        (MF, None, False, False),
        (MFIPS, TRUE_PROPENSITIES, False, True),
        (MFIPS, WRONG_PROPENSITIES, False, False),
        (MFDR, TRUE_PROPENSITIES, False, True),
        (MFDR, WRONG_PROPENSITIES, True, True),
        (MFDR, WRONG_PROPENSITIES, False, False),
    ],
)
def test_bias_of_the_loss_and_its_gradient_by_enumeration(method, propensities, right_imputations, unbiased):
    expected, ideal = expected_and_ideal(method, propensities, right_imputations)
    assert np.allclose(expected[0], ideal[0], atol=1e-4) == unbiased
    assert np.allclose(expected[1:], ideal[1:], atol=1e-4) == unbiased


def constant_three(method, **settings):
    """A module that predicts 3, with errors of 4, 4 and 0 at propensities of 1/2, 1/4 and 1/10."""
    ratings = Ratings([0, 0, 1], [0, 1, 0], [1, 5, 3], [0.5, 0.25, 0.1])
    module = method(TrainingData(2, 2, ratings, mcar=ratings), **settings)
    module.model.user_factors.data.zero_()
    return module, module.batch_source(module.training_ratings()).batch(0)


@pytest.mark.parametrize(
    ("settings", "loss"), [({}, 24 / 16), ({"self_normalize": False}, 24 / 4), ({"propensity_floor": 0.5}, 16 / 6)]
)
def test_ips_worked_out_on_paper(settings, loss):
    module, batch = constant_three(MFIPS, propensity="column", **settings)
    assert module.loss(batch).item() == pytest.approx(loss)


@pytest.mark.parametrize(("weighting", "loss"), [("dr", 24 / 4), ("mrdr", (2 * 4 + 12 * 4) / 4 * 3 / 4)])
def test_the_imputation_loss_worked_out_on_paper(weighting, loss):
    module, batch = constant_three(MFDR, propensity="column", self_normalize=False, imputation_weighting=weighting)
    module.partner.user_factors.data.zero_()
    assert module.partner_loss(batch).item() == pytest.approx(loss)


def test_cause_worked_out_on_paper():
    module, batch = constant_three(CausE, beta=0.5, embedding_size=1)
    module.partner.user_factors.data.fill_(2)
    module.partner.item_factors.data = module.model.item_factors.data - 1
    assert module.loss(batch).item() == pytest.approx(8 / 3 + 0.5 * (8 + 2))


def test_a_warning_comes_when_a_few_ratings_carry_the_loss(data, caplog):
    propensities = np.where(np.arange(len(data.train)) < 3, 1e-5, 0.5)
    lopsided = TrainingData(60, 40, replace(data.train, propensities=propensities))
    MFIPS(lopsided, propensity="column")
    assert "A few ratings" not in caplog.text
    assert MFIPS(lopsided, propensity="column", propensity_floor=0).effective_sample_size < 4
    assert "A few ratings carry the loss" in caplog.text


@pytest.mark.parametrize("name", ["MF_IPS", "MF_DR"])
def test_naive_bayes_takes_half_stars_and_missing_levels_and_refuses_continuous_ratings(name, data):
    def with_ratings(values):
        return replace(data, train=replace(data.train, values=values), mcar=data.mcar[data.mcar.values < 4])

    halves = with_ratings(data.train.values - 0.5 * (data.train.items % 2))
    assert fit(name, halves, propensity="naive_bayes").predictor.evaluate(data.valid, ["mse"])["mse"] < 4
    with pytest.raises(DataError, match="naive_bayes needs ratings on at most"):
        fit(name, with_ratings(data.train.values + data.train.items / 100), propensity="naive_bayes")


def test_calibration_is_the_least_squares_line_and_never_reverses_the_order():
    predictor = Predictor(1, 4, 1).requires_grad_(False)
    predictor.item_bias.copy_(torch.tensor([1.0, 2, 3, 5]))
    predictor.calibrate_(Ratings([0] * 4, range(4), [1, 1, 4, 4]))
    assert predictor.line.tolist() == pytest.approx(np.polyfit([1, 2, 3, 5], [1, 1, 4, 4], 1), abs=1e-6)
    predictor.calibrate_(Ratings([0] * 4, range(4), [4, 4, 1, 1]))
    assert predictor.line.tolist() == [0, 2.5]
