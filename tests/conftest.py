import logging
import os
import sys
from pathlib import Path

import psutil
import pytest
import torch
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import recbole_damf
from recbole_damf.cli.main import main
from recbole_damf.datasets.convert import write_simulation
from recbole_damf.datasets.dataset_options import Output, Simulation

TINY = {"users": 60, "items": 40, "ratings_per_user": 12}
SHARED_DATA = os.environ.get("RECBOLE_DAMF_DATA") and Path(os.environ["RECBOLE_DAMF_DATA"]).resolve()

# Workers and child processes share few cores, and forking needs a quiet thread pool.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["pytest"])
    # `run_recbole` spends a second on measuring the processor's load.
    monkeypatch.setattr(psutil, "cpu_percent", lambda interval: 0.0)
    logger, environment = logging.getLogger("recbole_damf"), dict(os.environ)
    yield
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)
    # RecBole's `init_logger` lowers it.
    logging.getLogger().setLevel(logging.WARNING)
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]


@pytest.fixture(scope="session")
def study():
    return recbole_damf.simulate(**TINY)


@pytest.fixture(scope="session")
def data(study):
    return study.training


@pytest.fixture
def tiny():
    """The dataset `tiny`, in the working directory's `dataset` folder."""
    return write_simulation(Simulation(**TINY), "tiny", Output()).folder


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA:
        pytest.skip("Set RECBOLE_DAMF_DATA to a folder with coat/ and r3-shaped/ to run this test.")
    return SHARED_DATA


@pytest.fixture
def cli():
    def run(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
