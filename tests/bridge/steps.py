"""RecBole's usual steps, as its users' scripts take them."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from recbole.config import Config
from recbole.data import create_dataset, data_preparation
from recbole.utils import get_model, get_trainer, init_seed


def script(model="MF", dataset="tiny", files=(), **settings):
    """Everything up to a trainer that has not been fitted."""
    config = Config(model, dataset, list(files), {"epochs": 2, "embedding_size": 4, **settings})
    init_seed(config["seed"], True)
    whole = create_dataset(config)
    train, valid, test = data_preparation(config, whole)
    built = (model if isinstance(model, type) else get_model(model))(config, train.dataset)
    trainer = get_trainer(config["MODEL_TYPE"], config["model"])(config, built)
    return SimpleNamespace(
        config=config, whole=whole, train=train, valid=valid, test=test, model=built, trainer=trainer
    )


def fitted(*arguments, **settings):
    run = script(*arguments, **settings)
    run.trainer.fit(run.train, run.valid)
    return run


def write_file(name, suffix, header, rows):
    """An atomic file in the dataset `name`. The header's fields are separated by spaces."""
    path = Path("dataset", name, f"{name}.{suffix}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join("\t".join(map(str, row)) for row in [header.split(), *rows]) + "\n", "utf-8")
    return path


def random_rows(users=30, items=20, count=400):
    """Ratings that are pure noise, each of another pair, with the row's number as its time."""
    random = np.random.default_rng(0)
    pairs = random.permutation(users * items)[:count]
    return [(f"u{pair // items}", f"i{pair % items}", random.integers(1, 6), time) for time, pair in enumerate(pairs)]


def write_log(name="log", rows=None, suffix="inter"):
    header = "user_id:token item_id:token rating:float timestamp:float"
    return write_file(name, suffix, header, random_rows() if rows is None else rows)
