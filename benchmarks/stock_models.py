"""Builds each of RecBole's own models, trains it for one epoch on ml-100k, and tests it.

Run it as `python -m benchmarks.stock_models`. Each model gets a forked process, so this needs Linux or macOS.
"""

import contextlib
import io
import logging
import multiprocessing
import signal
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import click

from recbole_damf.bridge.config.files import read_configs
from recbole_damf.bridge.config.plain import plain_config

import recbole
from recbole.data import create_dataset, data_preparation
from recbole.utils import ModelType, get_model, get_trainer, init_seed

PROPERTIES = Path(recbole.__file__).parent / "properties" / "model"
# What these need beyond their defaults for one epoch on 943 users.
SETTINGS = {
    "NCL": {"num_clusters": 100},
    "S3Rec": {"train_stage": "pretrain", "pretrain_epochs": 1, "save_step": 1},
    "RaCT": {"pretrain_epochs": 1, "save_step": 1},
}


class OutOfTimeError(Exception):
    pass


def train(model: str, users: int) -> None:
    settings = {"epochs": 1, "show_progress": False, **SETTINGS.get(model, {})}
    if users:
        settings["val_interval"] = {"user_id": [str(user) for user in range(1, users + 1)]}
    if get_model(model).type == ModelType.SEQUENTIAL and defaults_of(model).get("loss_type") == "CE":
        settings["train_neg_sample_args"] = None
    config = plain_config(model, "ml-100k", settings)
    init_seed(config["seed"], config["reproducibility"])
    train_data, valid_data, test_data = data_preparation(config, create_dataset(config))
    recommender = get_model(model)(config, train_data._dataset).to(config["device"])
    trainer = get_trainer(config["MODEL_TYPE"], model)(config, recommender)
    # Validation would only repeat what the test runs, but the boosted trees insist on it.
    trainer.fit(train_data, valid_data if config["MODEL_TYPE"] == ModelType.DECISIONTREE else None, verbose=False)
    if config["train_stage"] not in ("pretrain", "actor_pretrain"):
        trainer.evaluate(test_data)


def all_models() -> list[str]:
    """Random has no file of defaults, and those of the boosted trees are spelt otherwise than their classes."""
    named_by_files = {file.stem for file in PROPERTIES.glob("*.yaml")} - {"lightgbm", "xgboost"}
    return sorted({*named_by_files, "Random", "LightGBM", "XGBoost"})


def defaults_of(model: str) -> dict[str, object]:
    return read_configs(PROPERTIES / f"{model}.yaml")


def outcome(model: str, users: int, seconds: int) -> str:
    def give_up(*_: object) -> None:
        raise OutOfTimeError

    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        train(model, users)
    except OutOfTimeError:
        return "out of time"
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "recbole" in frame.filename]
        place = f"{Path(frames[-1].filename).name}:{frames[-1].lineno}"
        return f"FAILED at {place}: {type(error).__name__}: {' '.join(str(error).split())[:200]}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "ok"


def report(model: str, users: int, seconds: int) -> None:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        nowhere = io.StringIO()
        with contextlib.redirect_stdout(nowhere), contextlib.redirect_stderr(nowhere):
            result = outcome(model, users, seconds)
        print(f"{model:<16}{time.process_time():6.1f} s  {result}", flush=True)


@click.command()
@click.argument("models", nargs=-1)
@click.option("--users", default=0, help="Keep the ratings of only the first so many users. 0: all 943.")
@click.option("--seconds", default=600, help="CPU seconds after which a model is given up.")
def main(models: tuple[str, ...], users: int, seconds: int) -> None:
    """Try these MODELS, or all that RecBole has."""
    # These imports take seconds, which each process would otherwise spend anew.
    import torch._dynamo  # noqa: F401

    import recbole.model.context_aware_recommender
    import recbole.model.general_recommender
    import recbole.model.knowledge_aware_recommender
    import recbole.model.sequential_recommender  # noqa: F401

    for model in models or all_models():
        process = multiprocessing.get_context("fork").Process(target=report, args=(model, users, seconds))
        process.start()
        process.join()
        if process.exitcode:
            print(f"{model:<24}  FAILED: the process ended with status {process.exitcode}", flush=True)


if __name__ == "__main__":
    main()
