"""Every method, used as Lightning's manual teaches."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import recbole_damf
from recbole_damf import DAMF, MF, BayesMF, DataError, Feature, RatingsDataModule, SettingsError
from recbole_damf.methods.registry import METHODS
from tests.helpers import FIXTURES, as_labels, needs_labels
from tests.lightning.trainers import loader_of, pairs_of, trainer

pytestmark = pytest.mark.filterwarnings("ignore")


def with_own_ids(study, labels=False):
    ids = {"user_ids": [f"u{n}" for n in study.user_ids], "item_ids": [f"i{n}" for n in study.item_ids]}
    if labels:
        ids |= {"training": as_labels(study.training), "test": replace(study.test, values=study.test.values >= 3)}
    return replace(study, **ids)


@pytest.mark.parametrize("name", METHODS)
def test_the_contract(name, study):
    study, method = with_own_ids(study, needs_labels(name)), METHODS[name]
    settings = {"pretraining_epochs": 3} if name == "AS_IPS" else {}
    data, module, fitter, the_old_way = (
        RatingsDataModule(study),
        method(**settings),
        trainer(),
        method(study.training, **settings),
    )
    fitter.fit(module, datamodule=data)
    trainer().fit(the_old_way)
    predictions = module(*pairs_of(study.test))
    assert predictions.equal(the_old_way.predictor()(*pairs_of(study.test)))
    assert (module.data.mcar is not None) == module.settings.uses_mcar

    error = float(np.mean((predictions.numpy() - study.test.values) ** 2))
    assert fitter.test(module, datamodule=data, verbose=False)[0]["test_mse"] == pytest.approx(error, rel=1e-5)
    assert fitter.validate(module, loader_of(study.test), verbose=False)[0]["valid_mse"] == pytest.approx(
        error, rel=1e-5
    )
    batches = fitter.predict(module, loader_of(study.test, 7))
    assert len(batches[0]) == 7
    torch.testing.assert_close(torch.cat(batches), predictions)

    fitter.save_checkpoint("run.ckpt")
    assert method.load_from_checkpoint("run.ckpt")(*pairs_of(study.test)).equal(predictions)

    module.save_model("model.pth")
    model = recbole_damf.load_model("model.pth")
    served = model.predict(model.recommend("u0", k=40)[["user_id", "item_id"]])
    rated = {f"i{item}" for part in study.parts for item in part.items[part.users == 0]}
    assert set(served["item_id"]) == set(study.item_ids) - rated
    items = torch.tensor([int(item[1:]) for item in served["item_id"]])
    assert served["prediction"].tolist() == pytest.approx(module(items * 0, items).tolist(), abs=1e-4)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (DAMF, {"calibrate": True, "choice_weight": 0.5}),
        (DAMF, {"features": True, "backbone": "LightGCN"}),
        (MF, {"backbone": "NeuMF", "uniform_mean": 2}),
        (BayesMF, {"features": True, "propensity": "column", "choice_weight": 1}),
    ],
)
def test_a_checkpoint_from_mid_fit_scores_alike_without_data_and_goes_on(method, settings, study):
    genres = Feature.from_tokens("genre", [[str(item % 3)] for item in range(40)])
    data = RatingsDataModule(replace(study, training=replace(study.training, item_features=[genres])))
    module, fitter = method(**settings), trainer(enable_checkpointing=True)
    fitter.fit(module, datamodule=data)
    (file,) = Path().rglob("*.ckpt")
    loaded = method.load_from_checkpoint(file)
    expected = fitter.test(module, datamodule=data, verbose=False)
    assert trainer().test(loaded, datamodule=data, verbose=False) == expected
    assert trainer().test(method(), loader_of(study.test), file, verbose=False)[0] == pytest.approx(expected[0])
    assert trainer().test(method(), data, file, verbose=False) == expected
    with pytest.raises(SettingsError, match="data=datamodule"):
        loaded.save_model("model.pth")
    method.load_from_checkpoint(file, data=data).save_model("model.pth")

    resumed, unbroken = method(**settings), method(**settings)
    trainer(max_epochs=6).fit(resumed, datamodule=data, ckpt_path=file)
    trainer(max_epochs=6).fit(unbroken, datamodule=data)
    torch.testing.assert_close(resumed(*pairs_of(study.test)), unbroken(*pairs_of(study.test)))
    for each in (module, loaded):
        trainer().fit(each, datamodule=data)
    torch.testing.assert_close(loaded(*pairs_of(study.test)), module(*pairs_of(study.test)))


@pytest.mark.parametrize(
    ("stem", "lack"),
    [("v2/bayes_mf", ""), ("v3/bayes_mf", ""), ("v2/lightgcn", ""), ("v3/damf", "level"), ("v1/model", "scale")],
)
def test_an_earlier_checkpoint_opens_without_data_or_says_what_it_lacks(stem, lack):
    file = FIXTURES / f"{stem}.ckpt"
    method = METHODS[torch.load(file, weights_only=True)["recbole_damf"]["model"]]
    if lack:
        with pytest.raises(SettingsError, match=f"needs the data for .*{lack}"):
            method.load_from_checkpoint(file)
        return
    stored = torch.load(file.with_suffix(".pth"), weights_only=True)["tensors"]
    torch.testing.assert_close(dict(method.load_from_checkpoint(file).predictor().state_dict()), stored)


@pytest.mark.parametrize("settings", [{"model": "DAMF", "calibrate": True}, {"model": "BayesMF", "choice_weight": 0.5}])
def test_a_test_equals_that_of_train_however_the_batches_are_cut(settings, tiny):
    expected = recbole_damf.train(dataset="tiny", epochs=4, **settings)["test_result"]
    settings = dict(settings)
    module, data, fitter = METHODS[settings.pop("model")](**settings), RatingsDataModule("tiny"), trainer()
    fitter.fit(module, datamodule=data)
    test = recbole_damf.load_dataset("tiny").test
    for given in ({"datamodule": data}, {"dataloaders": loader_of(test, 3, shuffle=True)}):
        (found,) = fitter.test(module, **given, verbose=False)
        assert found == pytest.approx({f"test_{key}": value for key, value in expected.items()}, abs=1e-4)


def test_loaders_are_read_once_and_the_test_loader_never_by_a_fit(study):
    data, reads = study.training, []

    def counted(name, ratings):
        reads.append(name)
        yield from loader_of(ratings)

    loaders = counted("train", data.train), counted("valid", data.valid), counted("test", study.test)
    module, from_loaders, expected = BayesMF(), RatingsDataModule.from_loaders(*loaders), BayesMF(data)
    trainer().fit(module, datamodule=from_loaders)
    trainer().fit(expected)
    assert reads == ["train", "valid"]
    assert trainer().test(module, from_loaders, verbose=False) == trainer().test(
        expected, loader_of(study.test), verbose=False
    )
    shuffled = (RatingsDataModule.from_loaders(loader_of(data.train, shuffle=True)) for _ in range(2))
    assert len({each.training.fingerprint for each in shuffled}) == 1


@pytest.mark.parametrize("method", [DAMF, BayesMF])
@pytest.mark.parametrize("has_data", [False, True])
@pytest.mark.parametrize("rows", [slice(None), slice(0)])
def test_a_training_loader_is_refused_with_the_line_that_works(method, has_data, rows, data):
    with pytest.raises(SettingsError, match=r"RatingsDataModule\.from_loaders"):
        trainer().fit(method(data if has_data else None), loader_of(data.train[rows]))


def test_several_loaders_are_scored_apart(study):
    module, parts = MF(study.training), (study.test, study.training.train)
    found = trainer().validate(module, [loader_of(part) for part in parts], verbose=False)
    for index, part in enumerate(parts):
        expected = module.predictor().evaluate(part, ["mse"])["mse"]
        assert found[index][f"valid_mse/dataloader_idx_{index}"] == pytest.approx(expected)


IDS = torch.arange(3)


@pytest.mark.parametrize("stage", ["validate", "test", "predict"])
@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "loader.* is empty"),
        ([(IDS + 58, IDS, IDS)], "user 60 in the"),
        ([(IDS, IDS - 1, IDS)], "item -1 in the"),
        ([(IDS / 2, IDS, IDS)], "users in the .* are torch.float32"),
        ([(IDS, IDS[:2], IDS)], "shapes"),
        ([{"user": IDS}], "is a dict"),
        ([(IDS,)], "is a list of 1"),
        ([(["a"], ["b"], [1])], "are no numbers"),
    ],
)
def test_a_bad_loader_is_named(stage, batches, message, data):
    with pytest.raises(DataError, match=message):
        getattr(trainer(), stage)(MF(data), torch.utils.data.DataLoader(batches, batch_size=None))


def test_other_data_is_not_taken_for_the_modules_own(study):
    module, data = MF(study), study.training
    with pytest.raises(DataError, match="other data"):
        trainer().fit(module, datamodule=RatingsDataModule(replace(data, train=data.train[1:])))
    with pytest.raises(DataError, match="numbers its users or items otherwise"):
        trainer().test(module, datamodule=RatingsDataModule(with_own_ids(study)))
    with pytest.raises(DataError, match="validation loader: it is empty"):
        trainer().fit(module, val_dataloaders=loader_of(data.train[:0]))
    with pytest.raises(SettingsError, match="no weights yet"):
        MF()(IDS, IDS)


def test_settings_that_only_our_trainer_follows_are_named(data, caplog):
    trainer().fit(MF(data, epochs=4))
    assert "no effect" not in caplog.text
    trainer().fit(MF(data, epochs=9, refit=True))
    assert "no effect: epochs (set the Trainer's max_epochs); refit" in caplog.text


def test_a_split_follows_the_modules_seed_and_another_one_is_named(tiny, caplog):
    Path("dataset/raw").mkdir()
    Path("dataset/raw/raw.inter").write_text((tiny / "tiny.train.inter").read_text())
    module, fitter = MF(seed=3), trainer()
    fitter.fit(module, datamodule=RatingsDataModule("raw"))
    (found,) = fitter.test(module, datamodule=RatingsDataModule("raw"), verbose=False)
    assert found["test_mse"] == pytest.approx(
        recbole_damf.train("MF", "raw", seed=3, epochs=4)["test_result"]["mse"], abs=1e-4
    )
    assert "scores too well" not in caplog.text
    fitter.test(module, datamodule=RatingsDataModule("raw", seed=4), verbose=False)
    assert "scores too well" in caplog.text


def test_a_loader_needs_no_length(study):
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter(loader_of(study.test))

    module, stream = MF(), torch.utils.data.DataLoader(Stream(), batch_size=None)
    trainer().validate(module, RatingsDataModule(study), verbose=False)
    trainer().fit(module, val_dataloaders=stream)
    assert trainer().test(module, stream, verbose=False) == trainer().test(module, loader_of(study.test), verbose=False)
    with pytest.raises(DataError, match="is empty"):
        trainer().predict(module, iter([]))


def test_a_subclass_with_hooks_of_its_own_still_trains(study):
    class Own(MF):
        def setup(self, stage):
            pass

        def train_dataloader(self):
            return [0]

        def validation_step(self, batch, index):
            self.log("rows", float(len(batch[0])))

    module = Own(study.training, choice_weight=0.5)
    trainer().fit(module)
    assert trainer().validate(module, loader_of(study.test[:7]), verbose=False) == [{"rows": 7}]
    assert module.predictor().choice is not None
