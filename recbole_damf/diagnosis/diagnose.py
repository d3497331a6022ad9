"""How biased a log looks. It reads the log and the MCAR sample, and never the test ratings."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from recbole_damf.bridge.config.files import FileName, nest_dotted_keys
from recbole_damf.bridge.loading import has_features, prepare
from recbole_damf.bridge.run_setup import RUN_KEYS
from recbole_damf.data.ratings import Study, TrainingData
from recbole_damf.datasets.folder import dataset_flags
from recbole_damf.diagnosis import advice, findings
from recbole_damf.diagnosis.findings import Estimate, Findings, Strength
from recbole_damf.io.table_output import check_suffix
from recbole_damf.methods.damf import DAMF
from recbole_damf.training.beta_search import Pilots
from recbole_damf.training.distributed.collectives import write_reports
from recbole_damf.training.distributed.launcher import keeping_ranks


@dataclass(frozen=True)
class Diagnosis:
    """The `findings` in numbers, and the file of the `picture`. Print this for plain words."""

    findings: Findings
    picture: Path
    next_command: str
    # How the advised commands name the dataset.
    dataset_flags: str = ""

    def __str__(self) -> str:
        text = advice.as_text(self.findings, self.dataset_flags)
        return f"{text}\n\nPicture: {self.picture}\nNext: {self.next_command}"


@keeping_ranks()
def diagnose(
    dataset: str | Study, out: FileName | None = None, *, data_path: FileName | None = None, **settings: Any
) -> Diagnosis:
    """Say what to run on a log, measure the bias that it shows, and draw that.

    >>> diagnose("films").findings.visible_shift.value > 0
    True

    Args:
        dataset: The name of a dataset in `data_path`, or a loaded study.
        out: The PNG file, or its folder. Unset: `diagnosis-NAME.png`.
        data_path: The folder that holds datasets. Unset: `dataset`.
        settings: Those of `train` for DAMF, whose fits make the measurements.
    """
    if data_path is not None:
        settings["data_path"] = data_path
    check_suffix(Path(out or ""), "The picture", [".png"])
    study, run = prepare(DAMF.name, dataset, {}, settings)
    given = {key: value for key, value in nest_dotted_keys(settings).items() if key not in RUN_KEYS}
    if isinstance(dataset, Study):
        features_exist = study.training.has_features
    else:
        features_exist = has_features(dataset, settings)
        # The others were checked when the dataset was read.
        given = {key: value for key, value in given.items() if key in DAMF.Settings.model_fields}
    pilots = Pilots(DAMF, study.training, DAMF.Settings(**given), replace(run, show_progress=True))
    found = _examine(study, pilots, features_exist)

    picture = Path(out or f"diagnosis-{study.name}.png")
    if picture.is_dir() or not picture.suffix:
        picture /= f"diagnosis-{study.name}.png"
    write_reports(lambda: {picture: findings.as_picture(found)})
    flags = dataset_flags(study.name, Path(data_path or "dataset"))
    return Diagnosis(found, picture, advice.train_command(found, flags), flags)


def _examine(study: Study, pilots: Pilots, features_exist: bool) -> Findings:
    data = study.training
    auto, usual = pilots.choose("auto"), pilots.default_beta
    shift = pilots.shift
    # Twice `auto` could diverge, so it stays within twice the default.
    beyond_auto = float(np.clip(2 * auto, -2 * usual, 2 * usual))
    betas = {0.0, (auto or usual) / 2, auto, beyond_auto, usual}
    return Findings(
        name=study.name,
        simulated=study.simulated,
        ratings=len(data.train),
        log_mean=float(data.train.values.mean(dtype=float)),
        item_shares=_cumulative_shares(data.train.items, data.n_items),
        user_shares=_cumulative_shares(data.train.users, data.n_users),
        visible_shift=Estimate(shift.visible, 1.96 * shift.standard_error),
        shift_by_taste=shift.by_taste,
        true_shift=_true_shift(data),
        auto_beta=auto,
        default_beta=usual,
        strengths=[
            Strength(beta, float(pilots.uniform_predictions(beta).mean()), pilots.movement(beta))
            for beta in sorted(betas)
        ],
        within_chance=shift.within_chance,
        has_features=features_exist,
    )


def _cumulative_shares(ids: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.bincount(ids, minlength=count))[::-1].cumsum() / len(ids)


def _true_shift(data: TrainingData) -> Estimate | None:
    if data.mcar is None:
        return None
    log, sample = data.train.values.astype(float), data.mcar.values.astype(float)
    # A few equal ratings have no variance, which would make the interval far too narrow.
    sample_variance = max(sample.var(), log.var() / len(sample))
    error = np.sqrt(log.var() / len(log) + sample_variance / len(sample))
    return Estimate(float(log.mean() - sample.mean()), float(1.96 * error))
