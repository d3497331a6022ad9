"""Learn recommenders from biased ratings. Importing this package registers its models with RecBole.

The names in `__all__` are the public API. They load on first use, so that the import itself is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recbole_damf.bridge.hook import install as _install
from recbole_damf.version import __version__

if TYPE_CHECKING:
    from recbole_damf.bridge.config_files import config_path
    from recbole_damf.bridge.pipeline import load_dataset, train
    from recbole_damf.data.convert import convert_coat, convert_table, convert_yahoo_r3
    from recbole_damf.data.ratings import Ratings, Study, TrainingData
    from recbole_damf.data.simulation import simulate
    from recbole_damf.errors import DamfError, DataError, SettingsError, TrainingError
    from recbole_damf.experiments.diagnosis import diagnose
    from recbole_damf.experiments.leaderboard import leaderboard
    from recbole_damf.experiments.tuning import tune
    from recbole_damf.methods.allrank import AllRank
    from recbole_damf.methods.base import Method
    from recbole_damf.methods.batches import Batch
    from recbole_damf.methods.cause import CausE
    from recbole_damf.methods.damf import DAMF
    from recbole_damf.methods.mf import MF
    from recbole_damf.methods.mf_dr import MFDR
    from recbole_damf.methods.mf_ips import MFIPS
    from recbole_damf.methods.registry import register
    from recbole_damf.methods.settings import Search, Settings
    from recbole_damf.metrics.evaluators import MAE, MSE, RMSE, GradedNDCG, GradedRecall
    from recbole_damf.training.recommender import Recommender, load_model
    from recbole_damf.training.strength import choose_beta

_HOMES = {
    "bridge.config_files": "config_path",
    "bridge.pipeline": "load_dataset train",
    "data.convert": "convert_coat convert_table convert_yahoo_r3",
    "data.ratings": "Ratings Study TrainingData",
    "data.simulation": "simulate",
    "errors": "DamfError DataError SettingsError TrainingError",
    "experiments.diagnosis": "diagnose",
    "experiments.leaderboard": "leaderboard",
    "experiments.tuning": "tune",
    "methods.allrank": "AllRank",
    "methods.base": "Method",
    "methods.batches": "Batch",
    "methods.cause": "CausE",
    "methods.damf": "DAMF",
    "methods.mf": "MF",
    "methods.mf_dr": "MFDR",
    "methods.mf_ips": "MFIPS",
    "methods.registry": "register",
    "methods.settings": "Search Settings",
    "metrics.evaluators": "MAE MSE RMSE GradedNDCG GradedRecall",
    "training.recommender": "Recommender load_model",
    "training.strength": "choose_beta",
}

__all__ = [
    "DAMF", "MAE", "MF", "MFDR", "MFIPS", "MSE", "RMSE", "AllRank", "Batch", "CausE", "DamfError",
    "DataError", "GradedNDCG", "GradedRecall", "Method", "Ratings", "Recommender", "Search", "Settings",
    "SettingsError", "Study", "TrainingData", "TrainingError", "__version__", "choose_beta", "config_path",
    "convert_coat", "convert_table", "convert_yahoo_r3", "diagnose", "leaderboard", "load_dataset",
    "load_model", "register", "simulate", "train", "tune",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_install()
