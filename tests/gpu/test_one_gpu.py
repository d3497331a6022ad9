import os

import pytest
import torch

import recbole_damf
from recbole_damf import SettingsError
from recbole_damf.methods.registry import METHODS
from recbole_damf.training.run_options import Run
from tests.bridge.steps import script
from tests.gpu.hardware import (
    CPU,
    GPU,
    KIND,
    NEUMF,
    SAMPLED,
    RunsOn,
    assert_agree,
    cases,
    fit_on,
    on_cuda,
    results_of_commands,
    with_features,
)
from tests.helpers import fit
from tests.lightning.trainers import loader_of, pairs_of, trainer

from recbole.quick_start import load_data_and_model

LIGHTGCN = {"backbone": "LightGCN"}
# On CUDA, sums are otherwise added up in no fixed order.
REPEATABLE = GPU | {"deterministic": True}
on_a_mac = pytest.mark.skipif(KIND == "cuda", reason="This is for a Mac.")


def taken_by(name, settings):
    return {key: value for key, value in settings.items() if key in METHODS[name].Settings.model_fields}


@cases(
    *((name, {}) for name in METHODS),
    *((name, taken_by(name, SAMPLED | {"loss": "logistic"})) for name in METHODS),
    ("DAMF", SAMPLED),
    ("DAMF", {"loss": "logistic"}),
    *((name, backbone) for name in ("DAMF", "MF_DR") for backbone in (LIGHTGCN, NEUMF)),
    *((name, {"features": True, "ignored_features": ["user.kind"]}) for name in ("DAMF", "BayesMF")),
    *((name, {"choice_weight": 0.5}) for name in ("MF", "BayesMF")),
    ("BayesMF", {"propensity": "column"}),
    ("MF_IPS", {"valid_metric": "weighted_mse", "clip_grad_norm": {"max_norm": 0.1}}),
    ("MF", {"valid_metric": "graded_ndcg@1", "stopping_step": 1, "eval_step": 1, "calibrate": True}),
)
def test_a_gpu_agrees_with_the_cpu(name, settings, data):
    assert_agree(fit_on(GPU, name, data, settings), fit_on(CPU, name, data, settings))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda ratings: torch.as_tensor(ratings.numpy()).to(ratings), "numpy"),
        (lambda ratings: ratings * torch.ones(len(ratings)), "same device"),
    ],
    ids=["numpy", "a tensor on the CPU"],
)
def test_a_method_that_works_only_on_the_cpu_fails_here(mistake, message, data, monkeypatch):
    def errors(module, batch, score):
        return (batch.observed(score) - mistake(batch.ratings)).square()

    monkeypatch.setattr(recbole_damf.Method, "errors", errors)
    fit_on(CPU, "MF", data, {})
    with pytest.raises((TypeError, RuntimeError), match=message):
        fit_on(GPU, "MF", data, {})


@cases(("DAMF", {}), ("DAMF", NEUMF | {"dropout_prob": 0.3}), ("MF", LIGHTGCN), ("BayesMF", {"choice_weight": 0.5}))
def test_a_resumed_run_equals_an_unbroken_one(name, settings, data, tmp_path):
    whole = fit_on(REPEATABLE, name, data, settings | {"epochs": 4})
    fit_on(REPEATABLE, name, data, settings | {"epochs": 2}, checkpoint=tmp_path / "run.ckpt")
    assert_agree(fit_on(REPEATABLE, name, data, settings | {"epochs": 4}, resume=tmp_path / "run.ckpt"), whole, 0)


@pytest.mark.parametrize(("first", "then"), [(CPU, GPU), (GPU, CPU)], ids=["to the GPU", "to the CPU"])
def test_a_run_resumes_on_another_kind_of_device(first, then, data, tmp_path):
    fit_on(first, "DAMF", data, {"epochs": 3}, checkpoint=tmp_path / "run.ckpt")
    assert_agree(fit_on(then, "DAMF", data, {}, resume=tmp_path / "run.ckpt"), fit_on(CPU, "DAMF", data, {}))


@on_cuda
@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed", "bf16-true"])
@cases(("DAMF", {"features": True, "ignored_features": []}), ("MF", LIGHTGCN), ("MF", NEUMF))
def test_half_precision_comes_close(name, settings, precision, data):
    half = fit_on(GPU | {"precision": precision}, name, data, settings)
    assert_agree(half, fit_on(CPU, name, data, settings), 0.1)


@pytest.mark.parametrize("settings", [{"features": True}, LIGHTGCN], ids=str)
def test_a_model_can_be_validated_and_then_trained(settings, data):
    module = recbole_damf.MF(with_features(data), **settings)
    fitter = trainer(**GPU, max_epochs=3)
    (before,) = fitter.validate(module)
    fitter.fit(module)
    assert fitter.validate(module)[0]["valid_mse"] < before["valid_mse"]


def test_a_fit_leaves_the_gpus_random_numbers_and_the_environment_alone(tiny):
    device = getattr(torch, KIND)
    recbole_damf.load_dataset("tiny")
    device.manual_seed(1)
    state, environment = device.get_rng_state(), dict(os.environ)
    recbole_damf.train("MF", "tiny", backbone="NeuMF", epochs=1, lightning=REPEATABLE)
    assert device.get_rng_state().equal(state)
    assert dict(os.environ) == environment


def test_the_commands_agree_with_the_cpu(tiny):
    assert results_of_commands(GPU, "gpu") == pytest.approx(results_of_commands(CPU, "cpu"), abs=0.002)


@on_cuda
def test_recboles_steps_run_on_the_gpu_and_a_held_embedding_stays_the_models(tiny):
    run = script(metrics=["MSE", "Recall"], topk=[5], valid_metric="Recall@5", lightning={"callbacks": [RunsOn(KIND)]})
    held = run.model.to(run.config["device"]).item_embedding
    run.trainer.fit(run.train, run.valid)
    assert held.weight.is_cuda
    assert held.weight.equal(run.model.item_embedding.weight)
    rows = run.test.dataset.inter_feat.to(run.config["device"])
    reloaded = load_data_and_model(run.trainer.saved_model_file)[1]
    torch.testing.assert_close(reloaded.predict(rows), run.model.predict(rows))
    held.weight.data.zero_()
    assert not run.model.network.item_factors.any()


@on_a_mac
@pytest.mark.parametrize("devices", [1, "auto", -1, [0]], ids=str)
def test_a_mac_trains_on_its_cpu_unless_its_gpu_is_asked_for(devices, data):
    for asked, used in ((None, "cpu"), ("auto", "cpu"), ("mps", "mps"), ("gpu", "mps")):
        fit("MF", data, Run({"accelerator": asked, "devices": devices, "callbacks": [RunsOn(used)]}), epochs=1)


@on_a_mac
def test_a_mac_has_only_one_gpu(data):
    with pytest.raises(SettingsError, match="only has"):
        fit("MF", data, Run(GPU | {"devices": 2}))


@pytest.mark.parametrize("name", ["DAMF", "BayesMF"])
def test_a_data_module_fits_tests_predicts_and_saves(name, study):
    def run(hardware):
        data, module = recbole_damf.RatingsDataModule(study), METHODS[name](calibrate=True, choice_weight=0.5)
        fitter = trainer(**hardware, enable_checkpointing=True, default_root_dir=hardware["accelerator"])
        fitter.fit(module, datamodule=data)
        module.save_model("model.pth")
        loaded = METHODS[name].load_from_checkpoint(fitter.checkpoint_callback.best_model_path)
        (scores,) = fitter.test(loaded, loader_of(study.test), verbose=False)
        predictions = torch.cat(fitter.predict(module, datamodule=data)).cpu()
        on_device = module.to(fitter.strategy.root_device)(*pairs_of(study.test))
        torch.testing.assert_close(on_device.cpu(), predictions)
        metric = recbole_damf.GradedNDCG().to(on_device.device)
        assert 0 < metric(torch.zeros_like(on_device), on_device.round(), on_device) <= 1
        return scores

    assert run(GPU) == pytest.approx(run(CPU), abs=0.02)
