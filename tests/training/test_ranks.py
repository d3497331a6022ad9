"""Several CPU ranks on loopback. Starting ranks is slow, so each test asks much of one start."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import pytorch_lightning as pl
import torch

import recbole_damf
from recbole_damf import TrainingError
from recbole_damf.methods.registry import METHODS
from recbole_damf.metrics.catalogue import result_keys
from recbole_damf.training.fit import fit as fit_method
from recbole_damf.training.fitting import Run
from recbole_damf.training.launcher import run_on_ranks
from tests.helpers import fit, python

TWO = {"accelerator": "cpu", "devices": 2}


def test_two_ranks_agree_with_one_and_with_each_other(study):
    data = replace(study.training, valid=study.training.valid[:7])
    cases = [(name, {}) for name in METHODS]
    cases += [("DAMF", {"valid_metric": "graded_ndcg@1"}), ("MF_IPS", {"valid_metric": "weighted_mse"})]
    cases += [("MF", {"stopping_step": 1, "eval_step": 1}), ("DAMF", {"train_batch_size": 128, "epochs": 3})]

    class Inspector(pl.Callback):
        def on_train_start(self, trainer, module):
            self.first = [parameter.detach().clone() for parameter in module.parameters()]

        def on_train_end(self, trainer, module):
            pairs = zip(self.first, module.parameters(), strict=True)
            self.all_changed = not any(first.equal(last) for first, last in pairs)
            state = torch.cat(
                [torch.tensor([trainer.current_epoch]), *(p.detach().ravel() for p in module.parameters())]
            )
            self.equal_across_ranks = bool((module.all_gather(state) == state).all())

    def run_cases(lightning):
        results = []
        for name, settings in cases:
            inspector, scores, method = Inspector(), [], METHODS[name]
            run = Run(
                {**lightning, "callbacks": [inspector]}, on_validation=lambda _, score, to=scores: to.append(score)
            )
            predictor = fit_method(method, data, method.Settings(**settings), run).predictor
            test = predictor.evaluate(study.test, result_keys())
            results.append((inspector.all_changed, inspector.equal_across_ranks, scores, test))
        return results

    on_two = run_on_ranks(lambda: run_cases({**TWO, "strategy": "ddp"}), 2)
    for case, one, two in zip(cases, run_cases({"accelerator": "cpu"}), on_two, strict=True):
        assert two[:2] == (True, True), case
        if "train_batch_size" not in case[1]:
            assert two[2] == pytest.approx(one[2], abs=0.001), case
            assert two[3] == pytest.approx(one[3], abs=0.001), case


def test_two_fits_in_one_unguarded_script_give_two_results_and_two_files(tiny):
    Path("script.py").write_text(
        "import recbole_damf\nfrom recbole.quick_start import run_recbole\n"
        "for beta in (0.02, 0.2):\n"
        f"    result = run_recbole('DAMF', 'tiny', config_dict={{'beta': beta, 'lightning': {TWO}}})\n"
        "    print(result['test_result']['mse'])\n"
    )
    expected = [
        recbole_damf.train("DAMF", "tiny", beta=b, checkpoint_dir="one")["test_result"]["mse"] for b in (0.02, 0.2)
    ]
    assert list(map(float, python("script.py").stdout.split())) == pytest.approx(expected, abs=0.001)
    assert sorted(file.suffix for file in Path("saved").iterdir()) == [".ckpt", ".ckpt", ".pth", ".pth"]


def test_killing_a_rank_ends_the_run_which_then_resumes(study, tmp_path):
    class Killer(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            if (trainer.current_epoch, trainer.global_rank) == (7, 1):
                os.kill(os.getpid(), signal.SIGKILL)

    checkpoint, before = tmp_path / "run.ckpt", set(psutil.Process().children())
    with pytest.raises(TrainingError, match=r"Rank 1 died.*--resume="):
        fit("DAMF", study.training, Run({**TWO, "callbacks": [Killer()]}, checkpoint=checkpoint, checkpoint_seconds=0))
    assert set(psutil.Process().children()) <= before
    assert torch.load(checkpoint)["epoch"] == 6
    runs = Run(TWO, resume=checkpoint), Run()
    resumed, whole = (fit("DAMF", study.training, run).predictor.evaluate(study.test, result_keys()) for run in runs)
    assert resumed == pytest.approx(whole, abs=0.001)


def test_ctrl_c_stops_all_ranks_and_leaves_a_checkpoint(tiny):
    flags = ["--dataset=tiny", f"--lightning={TWO}", "--epochs=100000", "--checkpoint_seconds=0"]
    with subprocess.Popen(
        [sys.executable, "-m", "recbole_damf", "train", *flags], stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            while run.poll() is None and not list(Path().glob("saved/*.ckpt")):
                time.sleep(0.1)
            run.send_signal(signal.SIGINT)
            errors = run.communicate(timeout=120)[1]
        finally:
            run.kill()
    assert run.returncode == 130
    assert "--resume=saved/" in errors
    assert "Traceback" not in errors


def test_two_torchrun_nodes_give_one_result_and_one_model_file(tiny):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
    train = ["-m", "recbole_damf", "train", "--dataset=tiny", "--beta=auto", "--json"]
    train += ["--lightning.num_nodes=2", "--lightning.accelerator=cpu"]
    environment = os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    nodes = [
        subprocess.Popen([*torchrun, f"--node-rank={node}", *train], stdout=subprocess.PIPE, text=True, env=environment)
        for node in (0, 1)
    ]
    try:
        first, second = (node.communicate(timeout=240)[0] for node in nodes)
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0]
    assert (second, list(map(str, Path("saved").glob("*.pth")))) == ("", [json.loads(first)["model_file"]])
    alone = recbole_damf.train("DAMF", "tiny", beta="auto")
    assert json.loads(first)["test_result"] == pytest.approx(alone["test_result"], abs=0.001)
