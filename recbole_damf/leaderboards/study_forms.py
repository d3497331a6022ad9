"""The forms of a study that a leaderboard runs on: split anew, as 0/1 labels, and with or without features."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from recbole_damf.data.ratings import Ratings, Study
from recbole_damf.data.split_options import SplitOptions
from recbole_damf.data.splits import split_rows
from recbole_damf.errors import SettingsError
from recbole_damf.validation import completed, filled

USUAL_THRESHOLD = 3.0

logger = logging.getLogger(__name__)


def split_anew(study: Study, seed: int) -> Study:
    """The split that `convert --seed` would write, with parts as large as the study's own."""
    data = study.training
    log = _in_converted_order(Ratings.joined(study.log_parts), study)
    shares = {"valid_share": len(data.valid or ()) / len(log)}
    sample = None
    if study.uniform_test:
        sample = _in_converted_order(Ratings.joined(study.uniform_parts), study)
        shares["mcar_share"] = len(data.mcar or ()) / len(sample)
    else:
        shares["test_share"] = len(study.test) / len(log)
    # A dataset from elsewhere may have larger shares than `convert` allows, so they are not checked.
    output = cast("SplitOptions", {**completed(SplitOptions, {"seed": seed}), **shares})
    log_rows, sample_rows = split_rows(len(log), None if sample is None else len(sample), output)
    parts = {name: log[rows] for name, rows in log_rows.items()}
    if sample is not None:
        parts |= {name: sample[rows] for name, rows in sample_rows.items()}
    test = parts.pop("test")
    training = replace(data, train=parts["train"], valid=parts["valid"], mcar=parts.get("mcar", data.mcar))
    return replace(study, training=training, test=test)


def _in_converted_order(ratings: Ratings, study: Study) -> Ratings:
    """By user and then item, with shorter ids first."""

    def places(ids: Sequence[str]) -> np.ndarray:
        order = sorted(range(len(ids)), key=lambda index: (len(str(ids[index])), str(ids[index])))
        return np.argsort(order)

    return ratings[np.lexsort((places(study.item_ids)[ratings.items], places(study.user_ids)[ratings.users]))]


def as_labels(ratings: Ratings, threshold: float) -> Ratings:
    """1 for a rating of at least `threshold`, and else 0."""
    # Ratings are stored in single precision, where 3.1 is below the double 3.1.
    return replace(ratings, values=ratings.values >= np.float32(threshold))


def binary_threshold(study: Study, given: float | None) -> float | None:
    """The lowest positive rating under the binary protocol. None for ratings that are 0 and 1 already."""
    values = np.concatenate([part.values for part in study.parts])
    if np.isin(values, (0, 1)).all():
        if given is not None and not 0 < given <= 1:
            logger.warning("The ratings of %s are 0 and 1 already, so the threshold is not used.", study.name)
        return None
    usual = USUAL_THRESHOLD if study.threshold is None else study.threshold
    threshold = usual if given is None else given
    labels = as_labels(study.training.train, threshold).values
    if labels.min() == labels.max():
        lowest, highest = study.training.rating_range
        raise SettingsError(
            f"The threshold {threshold:g} makes every training rating {'positive' if labels[0] else 'negative'}: "
            f"they run from {lowest:g} to {highest:g}. Give a --threshold between these."
        )
    return threshold


def binarised(study: Study, threshold: float) -> Study:
    data = study.training
    train, valid, mcar = (part and as_labels(part, threshold) for part in (data.train, data.valid, data.mcar))
    training = replace(data, train=filled(train), valid=valid, mcar=mcar)
    return replace(study, training=training, test=as_labels(study.test, threshold))


def without_features(study: Study) -> Study:
    return replace(study, training=replace(study.training, user_features=(), item_features=()))


def with_features(study: Study, featured: Study) -> Study:
    """The ratings of `study` and the features of `featured`, which may number further ids after the rated ones."""
    data = study.training
    training = replace(featured.training, train=data.train, valid=data.valid, mcar=data.mcar)
    return replace(featured, training=training, test=study.test)
