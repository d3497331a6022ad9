"""Speed and memory, as ratios within one run: python -m benchmarks.speed DATA [--huge]

DATA holds coat/ (the real study) and r3-shaped/ (a simulation with the size and files of Yahoo! R3).
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import recbole_damf
from benchmarks.baseline import fit_baseline
from benchmarks.peers import fit_stock_trainer, fit_surprise
from benchmarks.stages import run_stages, timed
from recbole_damf.bridge.config.files import read_configs
from recbole_damf.datasets.dataset_options import Simulation
from recbole_damf.datasets.raw_study import frame_of
from recbole_damf.datasets.simulation import World

REPEATS = 5
STAGES = ("convert", "load", "fit", "evaluate")


def show(what: str, ours: float, theirs: float, target: str = "", note: str = "") -> None:
    print(f"| {what} | {ours:.3g} s | {theirs:.3g} s | {ours / theirs:.2f} | {target} | {note} |", flush=True)


def typical(*arguments: Any, **settings: Any) -> dict[str, float]:
    runs = [run_stages(*arguments, **settings) for _ in range(REPEATS)]
    return {key: float(np.median([run[key] for run in runs])) for key in runs[0]}


def compare_fits(dataset: str, paper: str, folder: Path) -> None:
    study, config = recbole_damf.load_dataset(dataset, folder), f"paper/{paper}-damf.yaml"
    authors, seconds = read_configs(config), {}
    with timed(seconds, "baseline"):
        baseline = fit_baseline(study.training, authors["embedding_size"], authors["reg_weight"], authors["beta"])
    predictions = baseline(torch.from_numpy(study.test.users), torch.from_numpy(study.test.items)).numpy()
    damf = typical("DAMF", dataset, folder, recommend=True)
    errors = f"test MSE {np.mean((predictions - study.test.values) ** 2):.3f} and {damf['test_mse']:.3f}"
    show(f"{dataset}: baseline / default DAMF", seconds["baseline"], damf["fit"], "at least 15", errors)
    through_lightning = run_stages("DAMF", dataset, folder, (config,))["fit"]
    show(f"{dataset}: paper config / baseline", through_lightning, seconds["baseline"], "at most 1")
    for name in ("MF", "AllRank", "MF_IPS", "MF_DR", "CausE"):
        show(f"{dataset}: {name} / DAMF", typical(name, dataset, folder)["fit"], damf["fit"], "at most 2")
    auto = typical("DAMF", dataset, folder, beta="auto")
    show(f"{dataset}: `beta: auto` / DAMF", auto["fit"], damf["fit"], "at most 6")
    show(f"{dataset}: load / fit", damf["load"], damf["fit"], "at most 1")
    show(f"{dataset}: recommend to all / fit", damf["recommend"], damf["fit"], "at most 1")
    one_bit = run_stages("MF_IPS", dataset, folder, propensity="one_bit_mc")["fit"]
    show(f"{dataset}: MF_IPS with 1BitMC / DAMF", one_bit, damf["fit"], "at most 60 s")


def compare_peers(dataset: str, folder: Path) -> None:
    data, mf = recbole_damf.load_dataset(dataset, folder).training, typical("MF", dataset, folder)
    settings = recbole_damf.MF.Settings().for_data(data)
    for name, given in (("its defaults", {}), ("our size", {"n_factors": settings.embedding_size})):
        seconds, error = np.median([fit_surprise(data, **given) for _ in range(3)], axis=0)
        errors = f"valid MSE {error:.3f} and {mf['valid_mse']:.3f}"
        show(f"{dataset}: Surprise's SVD, {name} / our MF", seconds, mf["fit"], "at least 1", errors)
    load, fit, error = fit_stock_trainer(folder, dataset, settings.embedding_size, settings.reg_weight)
    show(f"{dataset}: stock Trainer / our MF", fit, mf["fit"], "", f"valid MSE {error:.3f} and {mf['valid_mse']:.3f}")
    show(f"{dataset}: stock loading / ours", load, mf["load"])


def at_scale(model: str, times: int, items: int, repeats: int) -> dict[str, float]:
    simulation = Simulation(users=15_400 * times, items=items, ratings_per_user=20.2, surveyed_share=0.35)
    with tempfile.TemporaryDirectory() as folder:
        for name, ratings in zip(("log", "uniform"), World(simulation).draw(), strict=True):
            frame_of(ratings.without_propensities()).to_csv(f"{folder}/{name}.tsv", sep="\t", index=False)
        command = [sys.executable, "-m", "benchmarks.stages", folder, str(repeats), model]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def compare_scales(model: str, target: str, huge: bool = False) -> None:
    small = at_scale(model, 1, 1000, 2)
    for times, items, aim in [(10, 10_000, target), (97, 30_000, "")][: 1 + huge]:
        large = at_scale(model, times, items, 1)
        for stage in STAGES if model == "DAMF" else ["fit"]:
            peak = f"whole run peaks at {large['peak_gb']:.2f} GB" * (stage == "fit")
            show(f"{model}, {stage}: {times} x / 1 x", large[stage], small[stage], aim, peak)


def time_commands(folder: Path) -> None:
    def median_seconds(*arguments: str) -> float:
        seconds = []
        for _ in range(REPEATS):
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
        return float(np.median(seconds))

    ours, theirs = median_seconds("-m", "recbole_damf", "--help"), median_seconds("-c", "import torch")
    show("`--help` / importing torch", ours, theirs, "under 0.5 s")
    places = {"data_path": folder, "checkpoint_dir": folder}
    model_file = recbole_damf.train("DAMF", "r3-shaped", **places)["model_file"]
    ours = median_seconds("-m", "recbole_damf", "recommend", model_file, "--user=1")
    show("`recommend` for one user / importing torch", ours, theirs, "at most 1.4")
    flags = [f"--{name}={place}" for name, place in places.items()]
    for model in ("DAMF", "BayesMF"):
        ours = median_seconds("-m", "recbole_damf", "train", f"--model={model}", "--dataset=coat", *flags)
        show(f"`train --model={model}` on Coat / importing torch", ours, theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--huge", action="store_true", help="also run 30 million ratings")
    # RecBole's stock Config reads the command line too.
    arguments, sys.argv = parser.parse_args(), sys.argv[:1]
    print("| A / B | A | B | Ratio | Target | Note |\n|---|---:|---:|---:|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        recbole_damf.convert_coat(arguments.data / "coat", out=folder)
        recbole_damf.convert_yahoo_r3(arguments.data / "r3-shaped", "r3-shaped", out=folder, simulated=True)
        compare_fits("coat", "coat", folder)
        compare_fits("r3-shaped", "yahoo-r3", folder)
        compare_peers("r3-shaped", folder)
        time_commands(folder)
    compare_scales("DAMF", "at most 20", arguments.huge)
    compare_scales("BayesMF", "at most 13, and 2.5 GB")


if __name__ == "__main__":
    main()
