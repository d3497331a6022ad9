"""`calibrate`: corrects a saved model by a filled-in survey, without retraining."""

import logging
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Unpack

from recbole_damf.data.ratings import Ratings
from recbole_damf.digits import decimals_for, shown
from recbole_damf.errors import DataError
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.table_output import check_suffix
from recbole_damf.io.tables.reader import TableInput, read_survey
from recbole_damf.model.calibration import calibrate_, cross_validated_error
from recbole_damf.model.model_file import ModelFile
from recbole_damf.model.predictor import UNKNOWN
from recbole_damf.serving.inputs import check_not_swapped, check_on_scale
from recbole_damf.serving.list_options import warn_of_unused_reading
from recbole_damf.serving.loaded_model import LoadedModel
from recbole_damf.validation import taking_options

_FEWEST_ANSWERS, _ENOUGH_ANSWERS = 2, 30
_MANY_BLANKS = 0.2

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibration:
    """What a survey changed. Print it for a summary.

    Attributes:
        file: The new model file.
        answers: The number of ratings that were used.
        blanks: The number of pairs that were left unrated.
        shift: How far the predictions of the survey's pairs moved on average, before clipping.
        margin: The half-width of the shift's 95% interval.
        slope: The factor by which the predictions' spread changed; for labels, on the scale of the link.
        mse_before: The model's error on the answers.
        mse_after: The same after calibration, by cross-validation.
    """

    file: Path
    answers: int
    blanks: int
    shift: float
    margin: float
    slope: float
    mse_before: float
    mse_after: float

    def __str__(self) -> str:
        places = decimals_for(abs(self.shift) + self.margin, 2)
        interval = f"{self.shift - self.margin:+.{places}f} to {self.shift + self.margin:+.{places}f}"
        before, after = shown(self.mse_before, 3), shown(self.mse_after, 3)
        return "\n".join(
            [
                f"{self.answers:,} answers used, {self.blanks:,} left blank.",
                f"Shift: {self.shift:+.{places}f} (95% interval: {interval}). Slope: {self.slope:.2f}.",
                f"MSE on the survey: {before} before, {after} after (cross-validated).",
                f"Wrote {self.file}, marked as using an MCAR sample. Its rankings are unchanged.",
            ]
        )


@taking_options
def calibrate(
    model_file: str | PathLike[str],
    survey: TableInput,
    out: str | PathLike[str],
    **reading: Unpack[Reading],
) -> Calibration:
    """Write a copy of a model whose predictions are corrected by ratings of random pairs.

    The arguments from `user_column` on say how to read the survey, as for a `Recommender`'s tables.

    >>> calibrate("model.pth", "answers.csv", "calibrated.pth").answers
    100

    Args:
        model_file: The model to correct. It is left as it is.
        survey: The table that `survey` drew, filled in: a DataFrame or a file. Blank ratings are skipped.
        out: The new model file.
    """
    warn_of_unused_reading(reading, ratings=survey)
    source, target = Path(model_file), Path(out)
    stored = ModelFile.load(source)
    model = LoadedModel.of(stored)
    inputs = [source, *([Path(survey)] if isinstance(survey, str | PathLike) else [])]
    if target.resolve() in [each.resolve() for each in inputs]:
        raise DataError(f"{target} is one of the inputs, and would be lost. Give --out a new name.")
    check_suffix(target, "A model file", [".pth", ".pt"])
    table, blanks = read_survey(survey, reading, stored.reading)
    check_not_swapped(table, model)
    check_on_scale(table["rating"].to_numpy(), stored)
    users = model.users.rows_in(table, "have answers that cannot be used")
    items = model.items.rows_in(table, "have answers that cannot be used")
    sample = Ratings(users, items, table["rating"].to_numpy())[(users != UNKNOWN) & (items != UNKNOWN)]
    if len(sample) < _FEWEST_ANSWERS:
        raise DataError(
            f"The survey has {len(sample)} answer(s) on users and items that the model knows, which is too few. "
            "Draw it with `recbole-damf survey` from the model's dataset, and keep its ids as they are."
        )
    _warn_of_weaknesses(stored, sample, blanks)

    predictor = stored.predictor
    scores = predictor.score_of(sample)
    level_before = predictor.unclipped_rating(scores).mean()
    mse_before = predictor.evaluate(sample, ["mse"])["mse"]
    mse_after = cross_validated_error(predictor, sample, stored.star)
    line = calibrate_(predictor, sample, stored.star)
    stored.calibrated().save(target)

    # For labels the line is on the scale of the link, and the report is in probabilities.
    on_line, reach = predictor.line[0] * scores + predictor.line[1], 1.96 * line.shift_error
    low, level, high = (predictor.link.mean(on_line + step).mean() for step in (-reach, 0, reach))
    shift, margin = float(level - level_before), float(high - low) / 2
    return Calibration(target, len(sample), blanks, shift, margin, 1 + line.tilt, mse_before, mse_after)


def _warn_of_weaknesses(stored: ModelFile, sample: Ratings, blanks: int) -> None:
    if (share := blanks / (blanks + len(sample))) > _MANY_BLANKS:
        logger.warning(
            "%.0f%% of the survey is blank. People skip what they would rate low, so the answers are self-selected "
            "again, and the bias comes back. Have every pair rated.",
            100 * share,
        )
    if len(sample) < _ENOUGH_ANSWERS:
        logger.warning("%d answers tell little, so the correction is cautious. 100 is a good number.", len(sample))
    pattern = stored.rated.training_pattern()
    density = pattern.nnz / (pattern.shape[0] * pattern.shape[1])
    if (share := float(pattern[sample.users, sample.items].mean())) > (1 + density) / 2:
        logger.warning(
            "%.0f%% of these pairs are training ratings, against %.0f%% of all pairs. They are no random sample, so "
            "they cannot show the bias. Draw pairs with `recbole-damf survey`.",
            100 * share,
            100 * density,
        )
    if stored.predictor.line.tolist() != [1, 0]:
        logger.info("The model was calibrated before. This survey corrects it further.")
