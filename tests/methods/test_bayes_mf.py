from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.sparse import csr_matrix
from scipy.stats import norm, truncnorm

from recbole_damf import BayesMF, Ratings, SettingsError, TrainingData, simulate
from recbole_damf.core.rank_context import RankContext
from recbole_damf.data.features import Feature
from recbole_damf.methods.bayes_mf import rows as rows_module
from recbole_damf.methods.bayes_mf.network import compression
from recbole_damf.methods.bayes_mf.noise import draw_hidden_values, draw_scales
from recbole_damf.methods.bayes_mf.priors import Regression, draw_precision
from recbole_damf.methods.bayes_mf.rows import Normal, Precisions, RowSampler
from recbole_damf.training.fit import fit as fit_method
from recbole_damf.training.lightning_fit import fit_module
from recbole_damf.training.run_options import Run
from tests.helpers import as_labels, fit, same_weights

CPU = RankContext(torch.device("cpu"))


def test_rows_are_drawn_from_the_posterior_that_is_known_in_closed_form(monkeypatch):
    # 20,000 users with the same five ratings are as many chains for one posterior, here in several blocks.
    monkeypatch.setattr(rows_module, "_IDS_PER_BLOCK", 6000)
    torch.manual_seed(0)
    chains, ratings, items = 20_000, torch.tensor([1.0, -0.5, 0.3, 2, -1]), torch.randn(3, 5)
    prior_mean, prior_precision, tau = torch.tensor([0.5, -1, 0]), torch.tensor([1.0, 4, 0.5]), torch.tensor(2.0)
    sampler = RowSampler(csr_matrix((np.tile(range(5), chains),) * 2 + (np.arange(chains + 1) * 5,)), CPU)
    sampler.set_values(ratings)
    by_item = torch.tensor([1.0, 0.5, 2, 1, 0.25])
    rows, means = torch.zeros(3, chains), prior_mean[:, None].repeat(1, chains)
    prior, precisions = Normal(means, prior_precision), Precisions(tau.repeat(chains), by_item)
    for _ in range(30):
        rows, squared_errors = sampler.draw(rows, items, prior, precisions, torch.randn(3, chains))

    inputs, targets = torch.cat([torch.ones(1, 5), items[1:]]), ratings - items[0]
    covariance = torch.linalg.inv(tau * (inputs * by_item) @ inputs.T + prior_precision.diag())
    mean = covariance @ (tau * (inputs * by_item) @ targets + prior_precision * prior_mean)
    torch.testing.assert_close(rows.mean(1), mean, atol=0.015, rtol=0)
    torch.testing.assert_close(rows.cov(), covariance, atol=0.01, rtol=0)
    torch.testing.assert_close(squared_errors, (rows.T @ inputs - targets).square() @ by_item, atol=1e-3, rtol=1e-4)


def test_the_priors_coefficients_are_drawn_from_their_closed_form_and_ignore_ids_without_ratings():
    random, counts = np.random.default_rng(0), np.array([3] * 8 + [0])
    history = np.array([[1.0], [-1]] * 4 + [[0]])
    # Each of 4,000 dimensions is one draw. The covariates are orthogonal, with squares that add up to 8.
    rows = torch.tensor([3.0, 1] * 4 + [100]).repeat(4000, 1)
    regression = Regression(counts, history, [], CPU)
    drawn, expected = regression.draw_coefficients(rows, torch.full((4000,), 2.0), torch.full((4000, 3), 4.0), random)
    assert drawn.mean(0).tolist() == pytest.approx([2 * 16 / 20, 2 * 8 / 20, 0], abs=0.03)
    assert expected[0].tolist() == pytest.approx([2 * 16 / 20, 2 * 8 / 20, 0])
    assert drawn.var(0).tolist() == pytest.approx([1 / 20, 1 / 20, 1 / 4], rel=0.1)
    precisions = draw_precision((0.5, 1), 9, torch.full((20_000,), 6.0), random)
    assert (precisions.mean(), precisions.var()) == pytest.approx((5 / 4, 5 / 16), rel=0.05)


def test_simulated_parameters_are_recovered():
    random = np.random.default_rng(0)
    group = random.integers(2, size=100)
    item_bias = 0.8 * group + 0.3 * random.standard_normal(100)
    truth = random.standard_normal((200, 2)) @ random.standard_normal((2, 100)) * 0.6 + item_bias
    users, items = np.nonzero(random.random((200, 100)) < np.where(np.arange(100) < 90, 0.4, 0))
    ratings = Ratings(users, items, truth[users, items] + 0.5 * random.standard_normal(len(users)))
    data = TrainingData(200, 100, ratings, item_features=[Feature.from_tokens("group", [[str(g)] for g in group])])
    module = BayesMF(data, features=True, embedding_size=2, epochs=100, clip_predictions=False)
    scores = fit_module(module, Run()).predictor.score_all_items(torch.arange(200)).numpy()
    noise = module.model.tau**-0.5 * module.model.moments[1] * module.scale.unit
    assert noise.item() == pytest.approx(0.5, rel=0.05)
    assert np.sqrt(np.mean((scores - truth)[:, :90] ** 2)) < 0.22
    unrated, its_group = scores[:, 90:].mean(0), group[90:]
    assert unrated[its_group == 1].mean() - unrated[its_group == 0].mean() == pytest.approx(0.8, abs=0.2)


def test_the_blocks_change_nothing(data, monkeypatch):
    repeated = replace(data, train=data.train[np.r_[0 : len(data.train), 0:50]])
    whole = fit("BayesMF", repeated, epochs=5).predictor.score_of(data.valid)
    monkeypatch.setattr(rows_module, "_IDS_PER_BLOCK", 7)
    monkeypatch.setattr(rows_module, "_FEWEST_PER_PIECE", 1)
    torch.testing.assert_close(
        fit("BayesMF", repeated, epochs=5).predictor.score_of(data.valid), whole, atol=1e-4, rtol=0
    )


def test_compression_equals_a_truncated_svd():
    torch.manual_seed(0)
    left, right = torch.randn(9, 50), torch.randn(9, 30)
    vectors, values, others = torch.linalg.svd(left.T @ right, full_matrices=False)
    to_left, to_right = compression(left, right, 4)
    small_left, small_right = to_left @ left, to_right @ right
    torch.testing.assert_close(small_left.T @ small_right, vectors[:, :4] * values[:4] @ others[:4], atol=0.01, rtol=0)


@pytest.mark.parametrize("burn_in", [0, 35])
def test_the_prediction_is_the_mean_of_the_products_after_the_burn_in_and_memory_does_not_grow(burn_in, data):
    draws, sizes = [], set()

    class Watched(BayesMF):
        def on_train_epoch_end(self):
            users, items = self.model.users.rows.detach(), self.model.items.rows.detach()
            draws.append(users[0][:, None] + items[0] + users[1:].T @ items[1:])
            sizes.add(sum(tensor.numel() for tensor in self.state_dict().values()))

    # The saved mean then has as many factors as there are items, so nothing is lost in compressing it.
    module = Watched(data, epochs=60, burn_in=burn_in, embedding_size=20)
    scores = fit_module(module, Run()).predictor.score_all_items(torch.arange(60))
    # The burn-in ends on a moving average that counts for four sweeps.
    weights = [0.75 ** (burn_in - 1 - sweep) if sweep < burn_in else 1.0 for sweep in range(60)]
    level, spread = module.model.moments
    mean = torch.from_numpy(np.average(draws, axis=0, weights=weights)) * spread + level
    assert (scores - mean).square().mean() < 1e-4
    assert len(sizes) == 1


def test_what_users_chose_to_rate_lowers_the_error():
    study = simulate(users=500, items=150, by_taste=2)
    fits = [fit("BayesMF", study.training, epochs=60, history_size=size).predictor for size in (8, 0)]
    with_history, without = (each.evaluate(study.test, ["mse"])["mse"] for each in fits)
    assert with_history < 0.95 * without


def test_a_trained_chain_goes_on(data):
    first = fit("BayesMF", data, epochs=3)
    second = fit_method(BayesMF, data, BayesMF.Settings(epochs=4), Run(), first.network)
    assert same_weights(second.predictor, fit("BayesMF", data, epochs=7).predictor)


@pytest.mark.parametrize("users", [[0, 0, 0], [0, 1, 2], [0, 0, 1]])
def test_the_smallest_logs_and_repeated_pairs_give_finite_predictions(users):
    predictor = fit("BayesMF", TrainingData(3, 2, Ratings(users, [0, 0, 1], [1, 2, 5])), epochs=30).predictor
    assert predictor.score_all_items(torch.arange(3)).isfinite().all()


def low_rank(random, n_users=200, n_items=100):
    return random.standard_normal((n_users, 2)) @ random.standard_normal((2, n_items)) * 0.6


def test_each_ids_noise_level_is_recovered():
    random = np.random.default_rng(0)
    truth, by_user, by_item = low_rank(random), random.gamma(4, 1 / 4, 200), random.gamma(4, 1 / 4, 100)
    users, items = np.nonzero(random.random(truth.shape) < 0.6)
    values = random.normal(truth[users, items], 0.5 / np.sqrt(by_user[users] * by_item[items]))
    network = fit(
        "BayesMF", TrainingData(200, 100, Ratings(users, items, values)), embedding_size=2, epochs=100
    ).network
    for side, scales in ((network.users, by_user), (network.items, by_item)):
        assert np.corrcoef(side.noise_scales, scales)[0, 1] > 0.8
        assert 2.5 < side.noise_shape < 7


@pytest.mark.parametrize("value_of_stars", [[-1, -1, 1, 1, 1], [5, 5, 1, 1, 1], [1, 2, 4, 4, 4.1]])
def test_lopsided_ratings_do_not_drag_all_predictions_to_where_most_lie(value_of_stars):
    log = simulate(users=290, items=300, shape="balanced").training.train
    log = replace(log, values=np.array(value_of_stars)[log.values.astype(int) - 1])
    predictions = fit("BayesMF", TrainingData(290, 300, log), epochs=100).predictor.predictions_of(log).numpy()
    assert abs(predictions.mean() - log.values.mean()) < 0.03 * log.values.std()


def test_a_chain_drops_its_noise_levels_when_it_goes_on_with_lopsided_ratings(data):
    network = fit("BayesMF", data, epochs=3).network
    assert network.users.noise_scales.std() > 0
    capped = replace(data, train=replace(data.train, values=data.train.values.clip(max=2)))
    network = fit_method(BayesMF, capped, BayesMF.Settings(epochs=1), Run(), network).network
    assert network.users.noise_scales.eq(1).all()
    assert network.items.noise_scales.eq(1).all()


@pytest.mark.parametrize("true_shape", [3, 20])
def test_the_shape_of_the_noise_scales_is_recovered(true_shape):
    random = np.random.default_rng(0)
    counts = random.integers(1, 60, 3000)
    errors, shape = random.chisquare(counts) / random.gamma(true_shape, 1 / true_shape, 3000), 8.0
    for _ in range(150):
        _, shape = draw_scales(counts, errors, shape, random)
    assert shape == pytest.approx(true_shape, rel=0.2)


@pytest.mark.parametrize(("mean", "label"), [(0.5, 1), (0.5, 0), (-3, 1), (-3, 0)])
def test_hidden_values_are_truncated_normals(mean, label):
    drawn = draw_hidden_values(
        torch.full((20_000,), mean), torch.full((20_000,), label), torch.Generator().manual_seed(0)
    )
    expected = truncnorm(*((-mean, np.inf) if label else (-np.inf, -mean)), loc=mean)
    assert (drawn.mean(), drawn.std()) == pytest.approx((expected.mean(), expected.std()), abs=0.02)
    assert ((drawn >= 0) if label else (drawn <= 0)).all()


def test_the_probabilities_of_rare_labels_are_recovered():
    random = np.random.default_rng(0)
    chances = norm.cdf(low_rank(random) + 0.6 * random.standard_normal(100) - 1.8)
    users, items = np.nonzero(random.random(chances.shape) < 0.5)
    labels = Ratings(users, items, random.random(len(users)) < chances[users, items])
    fitted = fit("BayesMF", TrainingData(200, 100, labels), epochs=150)
    found = fitted.predictor.to_rating(fitted.predictor.score_all_items(torch.arange(200))).numpy()
    assert fitted.settings.loss == "logistic"
    assert np.mean((found - chances) ** 2) < 0.4 * chances.var()
    assert 0 < found.min() < found.max() < 1
    # Calibrated: the true chance rises one for one with the predicted one.
    assert np.polyfit(found.ravel(), chances.ravel(), 1) == pytest.approx([1, 0], abs=0.08)
    assert found.mean() == pytest.approx(labels.values.mean(), rel=0.08)


def test_a_chain_keeps_its_loss(data):
    labels = as_labels(data)
    squared = fit("BayesMF", labels, epochs=2, loss="squared")
    assert fit_method(BayesMF, labels, BayesMF.Settings(epochs=1), Run(), squared.network).settings.loss == "squared"
    with pytest.raises(SettingsError, match="another `loss`"):
        fit_method(BayesMF, labels, BayesMF.Settings(loss="logistic"), Run(), squared.network)


@pytest.mark.parametrize("labels", [False, True])
def test_propensities_shift_the_level_to_the_doubly_robust_mean(labels):
    study = simulate(users=300, items=100, by_rating=0.8)
    data, truth = study.training, study.test.values.mean()
    if labels:
        data, truth = as_labels(data), (study.test.values >= 3).mean()
    plain, shifted = (fit("BayesMF", data, epochs=40, propensity=name, propensity_floor=0) for name in (None, "column"))
    residuals = data.train.values - shifted.predictor.predictions_of(data.train).numpy()
    assert np.average(residuals, weights=1 / data.train.propensities) == pytest.approx(0, abs=1e-4)
    before, after = (abs(each.predictor.predictions_of(study.test).mean() - truth) for each in (plain, shifted))
    assert after < 0.6 * before
    assert not shifted.settings.uses_mcar
    assert BayesMF.Settings(propensity="naive_bayes").uses_mcar


def test_the_default_size_follows_the_log_and_stored_weights_bring_their_own(data):
    def defaults(n_ratings):
        ids = np.arange(n_ratings)
        settings = BayesMF.Settings().for_data(TrainingData(n_ratings, 7, Ratings(ids, ids % 7, ids % 5)))
        return settings.embedding_size, settings.epochs

    assert [defaults(count) for count in (1000, 80_000, 400_000)] == [(10, 250), (14, 250), (20, 146)]
    trained, other = fit("BayesMF", data, epochs=3, embedding_size=4), BayesMF.build_network(data, BayesMF.Settings())
    other.load_state_dict(trained.network.state_dict())
    assert same_weights(other.predictor(), trained.predictor)


def test_the_chain_finds_the_tastes_in_a_sparse_log_within_its_first_sweeps():
    unbiased = {"by_rating": 0, "by_popularity": 0, "by_taste": 0}
    study = simulate(users=4000, items=400, ratings_per_user=25, rank=5, noise=0.45, shape="balanced", **unbiased)
    ours, plain = fit("BayesMF", study.training, epochs=40), fit("MF", study.training)
    assert ours.predictor.evaluate(study.test, ["mse"])["mse"] < plain.predictor.evaluate(study.test, ["mse"])["mse"]
