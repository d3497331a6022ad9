"""Random pairs for users to rate. Their answers show the part of the bias that no log can."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from recbole_damf.bridge.config.files import FileName
from recbole_damf.bridge.loading import load_for, refuse_for_a_loaded_study
from recbole_damf.data.ratings import Ratings, Study
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.io.table_output import TABLE_SUFFIXES, check_suffix, write_csv, write_table
from recbole_damf.validation import Validated

_FEWEST_USEFUL = 30


class SurveyOptions(Validated):
    n: int = Field(ge=1)
    seed: int = Field(ge=0)
    out: Path | None


@dataclass(frozen=True)
class Survey:
    """Pairs to be rated. Print this for what they will show and how to go on.

    Attributes:
        pairs: `user_id`, `item_id`, an empty `rating`, and `title` where the dataset has titles.
        margin: The half-width of the 95% interval that the answers will give the mean rating of random items,
            if they spread as the log's ratings do.
        in_log: How many of the pairs the log has a rating for.
        file: Where the pairs were written, if anywhere.
    """

    pairs: pd.DataFrame
    margin: float
    in_log: int
    file: Path | None = None

    def to_csv(self) -> str:
        text = io.StringIO()
        write_csv(text, [self.pairs])
        return text.getvalue()

    def __str__(self) -> str:
        count = len(self.pairs)
        lines = [
            f"{count:,} answers will give the mean rating of random items to within about ±{self.margin:.2g} (95%), "
            "if they spread as the log's ratings do. Four times as many would halve that.",
            "Have every pair rated, also where the user does not know the item. Skipping brings the bias back.",
        ]
        if count < _FEWEST_USEFUL:
            lines.append(f"Fewer than {_FEWEST_USEFUL} answers tell little. 100 is a good start.")
        if self.in_log:
            lines.append(
                f"The log already has {self.in_log:,} of these pairs. Ask again or copy the rating, but keep them: "
                "without them the sample would lean to what users avoid."
            )
        lines.append(f"Then: recbole-damf calibrate MODEL_FILE {self.file or 'SURVEY_FILE'} --out NEW_MODEL_FILE")
        return "\n".join(lines)


def survey(
    dataset: str | Study,
    n: int = 100,
    seed: int = 0,
    out: FileName | None = None,
    *,
    data_path: FileName | None = None,
    **settings: Any,
) -> Survey:
    """Draw pairs uniformly from all users and items, none twice.

    They come in random order, so the first rows of a survey are a uniform sample too.

    >>> survey("films", n=100, out="survey.csv").pairs.shape
    (100, 4)

    Args:
        dataset: The name of a dataset in `data_path`, or a loaded study.
        n: The number of pairs.
        seed: The seed of the draw. The same seed gives the same pairs.
        out: A new file to write them to: CSV, or by its suffix TSV, Parquet or JSON Lines.
        data_path: The folder that holds datasets. Unset: `dataset`.
        settings: Those of `train` that decide how the dataset is read, such as RecBole's filters.
    """
    if data_path is not None:
        settings["data_path"] = data_path
    options = SurveyOptions(n=n, seed=seed, out=out)
    if options.out is not None and options.out.exists():
        raise DataError(f"{options.out} already exists, and may hold answers. Remove it, or choose another --out.")
    if options.out is not None:
        check_suffix(options.out, "The survey", TABLE_SUFFIXES)
    if isinstance(dataset, Study):
        refuse_for_a_loaded_study(settings)
    study = dataset if isinstance(dataset, Study) else load_for("MF", dataset, {}, settings)

    data = study.training
    n_pairs = data.n_users * data.n_items
    if options.n > n_pairs:
        raise SettingsError(f"{study.name} has only {n_pairs:,} pairs of a user and an item. Lower -n.")
    drawn = np.random.default_rng(options.seed).choice(n_pairs, options.n, replace=False)
    users, items = np.divmod(drawn, data.n_items)

    pairs = pd.DataFrame(
        {
            "user_id": [study.user_ids[user] for user in users],
            "item_id": [study.item_ids[item] for item in items],
            "rating": np.nan,
        }
    )
    if study.item_titles is not None:
        pairs["title"] = [study.item_titles[item] for item in items]
    standard_error = float(data.train.values.std(dtype=np.float64)) / math.sqrt(options.n)
    in_log = Ratings(users, items, np.zeros(options.n)).is_among(study.log_parts)
    result = Survey(pairs, 1.96 * standard_error, int(in_log.sum()), options.out)
    if options.out is not None:
        write_table(options.out, [pairs])
    return result
