"""What every registered method must do. A new one is picked up by itself."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import recbole_damf
from recbole_damf import DataError, Ratings, TrainingData
from recbole_damf.core.batches import Batch, SampledBatch
from recbole_damf.core.two_models import TwoModelMethod
from recbole_damf.methods.registry import METHODS
from recbole_damf.training.fitting import Run
from tests.helpers import dense, fit, reverse_ratings, same_weights

from recbole.quick_start import run_recbole

pytestmark = pytest.mark.parametrize("name", list(METHODS))
both_forms = pytest.mark.parametrize("form", [{}, {"train_batch_size": 128}], ids=["exact", "sampled"])


class DenseBatch(Batch):
    """The definitions, on the whole users x items matrix."""

    def __init__(self, ratings):
        self.pairs = torch.from_numpy(ratings.users), torch.from_numpy(ratings.items)
        self.ratings = torch.from_numpy(ratings.values)
        self.propensities = None if ratings.propensities is None else torch.from_numpy(ratings.propensities)

    def observed(self, score):
        return dense(score)[self.pairs]

    def mean(self, values):
        return values.mean()

    def mean_square_everywhere(self, score):
        return dense(score).square().mean()

    def mean_product_everywhere(self, score, other):
        return (dense(score) * dense(other)).mean()

    @property
    def mean_inverse_propensity(self):
        return (1 / self.propensities).mean()


def shaken(name, data):
    module = METHODS[name](data, embedding_size=4)
    torch.manual_seed(0)
    for parameter in module.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return module


def losses(module):
    pairs = [(module.loss, module.model)]
    return [*pairs, (module.partner_loss, module.partner)] if isinstance(module, TwoModelMethod) else pairs


def value_and_gradient(loss, model, batch):
    value = loss(batch)
    return torch.cat([value[None], *(part.ravel() for part in torch.autograd.grad(value, list(model.parameters())))])


def test_exact_losses_and_gradients_equal_a_dense_computation(name, data):
    module = shaken(name, data)
    ratings = module.training_ratings()
    for loss, model in losses(module):
        exact = value_and_gradient(loss, model, module.batch_source(ratings).batch(0))
        torch.testing.assert_close(exact, value_and_gradient(loss, model, DenseBatch(ratings)), atol=1e-5, rtol=1e-4)


def test_a_large_mini_batch_approaches_the_exact_form(name, data):
    module = shaken(name, data)
    ratings, shape = module.training_ratings(), (data.n_users, data.n_items)
    sampled = SampledBatch(ratings, shape, module.place, 3_000_000, np.random.default_rng(0))
    for loss, model in losses(module):
        expected = value_and_gradient(loss, model, DenseBatch(ratings))
        assert (value_and_gradient(loss, model, sampled) - expected).norm() < 0.03 * expected.norm()


def test_each_optimizer_moves_only_its_own_model(name, data):
    moved = []

    class Watched(METHODS[name]):
        def descend(self, index, *arguments):
            before = {key: value.clone() for key, value in self.named_parameters()}
            super().descend(index, *arguments)
            changed = {key.split(".")[0] for key, value in self.named_parameters() if not value.equal(before[key])}
            moved.append((index, *changed))

    module = Watched(data)
    pl.Trainer(max_epochs=5, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(module)
    assert set(moved) == {(0, "model"), (1, "partner")} if len(losses(module)) == 2 else set(moved) == {(0, "model")}


def test_a_plain_lightning_trainer_gives_the_same_model_and_a_checkpoint(name, data):
    module = METHODS[name](data)
    pl.Trainer(max_epochs=8, accelerator="cpu", enable_progress_bar=False).fit(module)
    assert same_weights(module.predictor(), fit(name, data, Run({"accelerator": "cpu"}), epochs=8).predictor)
    reloaded = METHODS[name].load_from_checkpoint(next(Path().rglob("*.ckpt")), data=data)
    assert same_weights(reloaded.predictor(), module.predictor())


@both_forms
def test_it_learns_through_recbole(name, tiny, form):
    result = run_recbole(name, "tiny", config_dict={"epochs": 20, **form})
    study = recbole_damf.load_dataset("tiny")
    assert list(result["test_result"]) == ["mse", "rmse", "mae", "graded_ndcg@5", "graded_recall@5"]
    assert result["test_result"]["mse"] < np.mean((study.test.values - study.training.train.values.mean()) ** 2)


@both_forms
def test_the_seed_fixes_the_result(name, data, form):
    first, again, other = (fit(name, data, epochs=5, seed=seed, **form).predictor for seed in (1, 1, 2))
    assert same_weights(first, again)
    assert not same_weights(first, other)


def test_changing_the_test_ratings_changes_no_weight(name, tiny):
    settings = {"epochs": 6, "eval_step": 1, "stopping_step": 2, "calibrate": True}
    settings |= {"beta": "auto"} if METHODS[name].Settings.chooses_beta() else {}
    before = recbole_damf.train(name, "tiny", **settings)
    reverse_ratings(tiny / "tiny.test.inter")
    after = recbole_damf.train(name, "tiny", **settings)
    assert before["test_result"] != after["test_result"]
    torch.testing.assert_close(*(torch.load(run["model_file"])["tensors"] for run in (before, after)), rtol=0, atol=0)


def test_the_mcar_sample_matters_exactly_where_it_is_declared(name, data):
    flipped = replace(data, mcar=replace(data.mcar, values=6 - data.mcar.values))
    settings = METHODS[name].Settings
    variants = [{}, {"calibrate": True}]
    variants += [{"beta": "auto"}, {"beta": "mcar"}] * settings.chooses_beta()
    estimators = ("user", "user_item", "one_bit_mc", "column", "naive_bayes")
    variants += [{"propensity": estimator} for estimator in estimators if "propensity" in settings.model_fields]
    for variant in variants:
        first, second = (fit(name, each, epochs=6, **variant) for each in (data, flipped))
        assert first.settings.uses_mcar == settings(**variant).uses_mcar
        assert first.settings.uses_mcar != same_weights(first.predictor, second.predictor), variant
        if first.settings.uses_mcar:
            with pytest.raises(DataError, match=r"has none.*DAMF"):
                fit(name, replace(data, mcar=None), **variant)


def test_the_rating_scale_does_not_matter(name, data, study):
    parts = (replace(part, values=part.values * 5 - 15) for part in (data.train, data.valid, data.mcar))
    stars, wide = (fit(name, each, epochs=10).predictor for each in (data, TrainingData(60, 40, *parts)))
    torch.testing.assert_close(wide.score_of(study.test), stars.score_of(study.test) * 5 - 15, atol=1e-3, rtol=0)


def test_users_and_items_without_training_ratings_get_finite_predictions(name, data):
    newcomers = Ratings([60, 0], [0, 40], [3, 3])
    predictor = fit(name, TrainingData(61, 41, data.train, newcomers, data.mcar)).predictor
    assert predictor.score_all_items(torch.arange(61)).isfinite().all()


@both_forms
def test_two_plus_two_epochs_equal_four(name, data, form, tmp_path):
    settings = form | ({"predictor_steps": 3} if name == "DAMF" else {})
    fit(name, data, Run(checkpoint=tmp_path / "half.ckpt"), epochs=2, **settings)
    resumed = fit(name, data, Run(resume=tmp_path / "half.ckpt"), epochs=4, **settings)
    assert same_weights(resumed.predictor, fit(name, data, epochs=4, **settings).predictor)


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_precision_passes_through(name, data, precision):
    usual, other = (fit(name, data, Run(lightning), epochs=5).predictor for lightning in ({}, {"precision": precision}))
    assert other.evaluate(data.valid, ["mse"]) == pytest.approx(usual.evaluate(data.valid, ["mse"]), abs=0.02)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no GPU.")
@pytest.mark.parametrize("devices", [1, -1])
def test_gpus_agree_with_the_cpu(name, data, devices):
    runs = Run({"accelerator": "cpu"}), Run({"accelerator": "gpu", "devices": devices})
    cpu, gpu = (fit(name, data, run).predictor.evaluate(data.valid, ["mse"]) for run in runs)
    assert gpu == pytest.approx(cpu, abs=0.002)
