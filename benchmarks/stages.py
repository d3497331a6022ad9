"""One run through RecBole's steps, timed stage by stage. As a script, it does so in a fresh process."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import recbole_damf
from recbole_damf.bridge.config.files import read_configs
from recbole_damf.bridge.config.plain import plain_config

from recbole.data import create_dataset, data_preparation
from recbole.utils import get_model, get_trainer


@contextmanager
def timed(seconds: dict[str, Any], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - start


def run_stages(
    model: str, dataset: str, data_path: Path, files: tuple[str, ...] = (), recommend: bool = False, **given: Any
) -> dict[str, Any]:
    """`fit` is all of the trainer's fit: Lightning's set-up, validation, the checkpoint and the model file."""
    found: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as saved:
        with timed(found, "load"):
            settings = read_configs(files) | given | {"data_path": str(data_path), "checkpoint_dir": saved}
            config = plain_config(model, dataset, settings)
            train, valid, test = data_preparation(config, create_dataset(config))
        trainer = get_trainer(config["MODEL_TYPE"], model)(config, get_model(model)(config, train._dataset))
        with timed(found, "fit"):
            found["valid_mse"] = trainer.fit(train, valid)[1]["mse"]
        with timed(found, "evaluate"):
            found["test_mse"] = trainer.evaluate(test)["mse"]
        if recommend:
            with timed(found, "recommend"):
                recbole_damf.load_model(trainer.saved_model_file).recommend()
    return found


def main(folder: Path, repeats: int, model: str) -> None:
    runs = []
    for _ in range(repeats):
        found: dict[str, Any] = {}
        with timed(found, "convert"):
            recbole_damf.convert_table(folder / "log.tsv", "study", folder / "uniform.tsv", out=folder, overwrite=True)
        runs.append(found | run_stages(model, "study", folder))
    best = {key: min(run[key] for run in runs) for key in runs[0]}
    # Linux's own record of the peak. `getrusage` would report the parent's, if that was higher.
    peak_kb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    print(json.dumps(best | {"peak_gb": peak_kb * 1024 / 1e9}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
