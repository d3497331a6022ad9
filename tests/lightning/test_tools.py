"""Lightning's own tools, on our modules."""

import os
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning import callbacks
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import recbole_damf
from recbole_damf import DAMF, BayesMF, RatingsDataModule, SettingsError
from tests.helpers import ROOT, python
from tests.lightning.trainers import pairs_of, trainer
from tests.training.test_clusters import LOOPBACK, free_port

pytestmark = pytest.mark.filterwarnings("ignore")
both_kinds = pytest.mark.parametrize("method", [DAMF, BayesMF])


@both_kinds
def test_monitors_checkpoints_and_loggers(method, study):
    best = callbacks.ModelCheckpoint(monitor="valid_mse")
    watchers = [best, callbacks.EarlyStopping("valid_mse", min_delta=9, patience=2), callbacks.LearningRateMonitor()]
    csv, board = pl.loggers.CSVLogger("csv"), pl.loggers.TensorBoardLogger("board")
    fitter = trainer(callbacks=watchers, logger=[csv, board], enable_checkpointing=True, log_every_n_steps=1)
    data = RatingsDataModule(study)
    fitter.fit(method(), datamodule=data)
    logged = pd.read_csv(Path(csv.log_dir) / "metrics.csv")["valid_mse"].dropna().tolist()
    assert len(logged) == 3
    assert [event.value for event in EventAccumulator(board.log_dir).Reload().Scalars("valid_mse")] == logged
    assert (
        f"\nembedding_size: {fitter.model.settings.embedding_size:d}"
        in (Path(csv.log_dir) / "hparams.yaml").read_text()
    )
    (found,) = trainer().validate(method.load_from_checkpoint(best.best_model_path), data, verbose=False)
    assert found["valid_mse"] == pytest.approx(min(logged))


@both_kinds
def test_a_compiled_module_trains_alike(method, study):
    plain, compiled = method(), torch.compile(method(), backend="eager")
    for module in (plain, compiled):
        trainer().fit(module, datamodule=RatingsDataModule(study))
    assert compiled(*pairs_of(study.test)).equal(plain(*pairs_of(study.test)))


def test_weight_averaging_gives_the_mean_of_the_weights_or_says_why_not(study):
    offsets, data = [], RatingsDataModule(study)
    watch = callbacks.LambdaCallback(
        on_train_batch_end=lambda _, module, *__: offsets.append(module.model.offset.item())
    )
    module = DAMF(choice_weight=0.5)
    fitter = trainer(callbacks=[watch, callbacks.WeightAveraging(use_buffers=False)], enable_checkpointing=True)
    fitter.fit(module, datamodule=data)
    assert module.model.offset.item() == pytest.approx(sum(offsets) / 4)
    loaded = DAMF.load_from_checkpoint(fitter.checkpoint_callback.best_model_path)
    torch.testing.assert_close(loaded(*pairs_of(study.test)), module(*pairs_of(study.test)))
    for module, why in ((DAMF(), "use_buffers=False"), (BayesMF(), "mean of its draws")):
        with pytest.raises(SettingsError, match=why):
            trainer(callbacks=[callbacks.WeightAveraging()]).fit(module, datamodule=data)


def test_the_example_of_lightning_cli_fits_and_then_tests_its_checkpoint(cli, monkeypatch):
    cli("simulate", "--name=sim", "--users=100")

    def run(*words):
        common = [f"--config={ROOT / 'examples/lightning_cli.yaml'}", "--trainer.accelerator=cpu"]
        monkeypatch.setattr(sys, "argv", ["script", words[0], *common, *words[1:]])
        return runpy.run_path(ROOT / "examples/lightning_cli.py", run_name="__main__")["cli"]

    assert run("fit", "--model.beta=0.05").model.settings.beta == 0.05
    (file,) = Path().rglob("*.ckpt")
    found = run("test", f"--ckpt_path={file}").trainer.callback_metrics["test_mse"]
    assert found == pytest.approx(recbole_damf.train("DAMF", "sim", beta=0.05)["test_result"]["mse"], abs=1e-4)
    assert DAMF.load_from_checkpoint(file).settings.beta == 0.05


def test_lightning_cli_takes_one_class_and_its_settings_as_flags(tiny):
    flags = ["--data.data=tiny", "--model.embedding_size=3", "--trainer.max_epochs=2", "--trainer.accelerator=cpu"]
    assert LightningCLI(BayesMF, RatingsDataModule, args=["fit", *flags]).model.settings.embedding_size == 3


def test_a_module_of_ones_own_gets_batches(study):
    class Mean(pl.LightningModule):
        total = 0.0

        def training_step(self, batch):
            self.total += batch[2].sum().item()

        def configure_optimizers(self):
            return None

    module = Mean()
    trainer(max_epochs=1).fit(module, datamodule=RatingsDataModule(study, batch_size=100))
    assert module.total == study.training.train.values.sum()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_ranks_test_as_one_does(strategy):
    environment = os.environ | LOOPBACK | {"MASTER_PORT": str(free_port()), "PYTHONPATH": str(ROOT)}
    assert "agree" in python(ROOT / "tests/lightning/on_two_ranks.py", strategy, env=environment).stdout


def test_a_script_for_earlier_releases_runs(capsys):
    runpy.run_path(ROOT / "tests/lightning/with_data_in_the_constructor.py")
    assert "epoch 60: bound" in capsys.readouterr().out


def test_the_tuner_is_refused(study):
    with pytest.raises(SettingsError, match="BatchSizeFinder cannot work"):
        Tuner(trainer()).scale_batch_size(DAMF(), datamodule=RatingsDataModule(study))
