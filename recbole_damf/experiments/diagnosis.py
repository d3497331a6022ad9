"""How biased a log looks. It reads the log and the MCAR sample, and never the test ratings."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recbole_damf.bridge.config.files import FileName, nest_dotted_keys
from recbole_damf.bridge.pipeline import load_for
from recbole_damf.data.folder import dataset_flags
from recbole_damf.data.ratings import Study, TrainingData
from recbole_damf.data.safe_write import replacing_file
from recbole_damf.experiments.reports import findings
from recbole_damf.experiments.reports.findings import Estimate, Findings, Strength
from recbole_damf.methods.damf import DAMF
from recbole_damf.training.fitting import Run
from recbole_damf.training.launcher import keeping_ranks
from recbole_damf.training.strength import Pilots


@dataclass(frozen=True)
class Diagnosis:
    """The `findings` in numbers, and the file of the `picture`. Print this for plain words."""

    findings: Findings
    picture: Path
    next_command: str

    def __str__(self) -> str:
        return f"{findings.as_text(self.findings)}\n\nPicture: {self.picture}\nNext: {self.next_command}"


@keeping_ranks()
def diagnose(dataset: str | Study, out: FileName | None = None, **settings: Any) -> Diagnosis:
    """Measure a log's bias, and draw it to the PNG file `out`. `settings` are those of `train` for DAMF."""
    given = nest_dotted_keys(settings)
    run = Run.of(given, show_progress=True)
    given = {key: value for key, value in given.items() if key not in ("lightning", "use_gpu")}
    if isinstance(dataset, Study):
        study = dataset
    else:
        study = load_for(DAMF.name, dataset, {}, settings)
        given = {key: value for key, value in given.items() if key in DAMF.Settings.model_fields}
    found = _examine(study, Pilots(DAMF, study.training, DAMF.Settings(**given), run))
    picture = Path(out or f"diagnosis-{study.name}.png")
    if picture.is_dir() or not picture.suffix:
        picture /= f"diagnosis-{study.name}.png"
    with replacing_file(picture) as draft:
        draft.write_bytes(findings.as_picture(found))
    advice = "--model=DAMF --beta=auto" + (" --calibrate=true" if found.true_shift else "")
    where = dataset_flags(study.name, Path(settings.get("data_path", "dataset")))
    return Diagnosis(found, picture, f"recbole-damf train {advice} {where}")


def _examine(study: Study, pilots: Pilots) -> Findings:
    data, auto, usual = study.training, pilots.choose("auto"), pilots.default_beta
    shift = pilots.shift
    betas = {0.0, auto / 2, auto, float(np.clip(2 * auto, -2 * usual, 2 * usual)), usual}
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
    )


def _cumulative_shares(ids: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.bincount(ids, minlength=count))[::-1].cumsum() / len(ids)


def _true_shift(data: TrainingData) -> Estimate | None:
    if data.mcar is None:
        return None
    log, sample = data.train.values.astype(float), data.mcar.values.astype(float)
    error = np.sqrt(log.var() / len(log) + max(sample.var(), log.var() / len(sample)) / len(sample))
    return Estimate(float(log.mean() - sample.mean()), float(1.96 * error))
