"""What can make any model's scores on a RecBole split mislead: rounded times, repeats, and random test items."""

import functools
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from recbole_damf.bridge.reading.parts import TEST, uniform_files

from recbole.data.dataloader import AbstractDataLoader
from recbole.data.dataset import Dataset
from recbole.sampler.sampler import AbstractSampler, Sampler
from recbole.utils import EvaluatorType, ModelType

logger = logging.getLogger(__name__)


def order_by_exact_times(dataset: Dataset) -> None:
    """RecBole rounds times to single precision, in steps of 128 s, and then sorts. Its sort keeps this order."""
    rows, field = dataset.inter_feat, dataset.time_field
    is_sorted_later = dataset.config["eval_args"]["order"] == "TO" and dataset.benchmark_filename_list is None
    if is_sorted_later and isinstance(rows, pd.DataFrame) and field in rows:
        dataset.inter_feat = rows.sort_values(field, kind="stable", ignore_index=True)


def warn_of_repeats(dataset: Dataset, parts: Sequence[Dataset]) -> None:
    """Of held-out pairs that are training pairs too. To predict repeats is the point of `repeatable`."""
    config, fields = dataset.config, (dataset.uid_field, dataset.iid_field)
    is_wanted = config["repeatable"] or config["MODEL_TYPE"] == ModelType.SEQUENTIAL
    if is_wanted or len(parts) < 2 or not all(field in parts[0].inter_feat for field in fields):
        return
    files = dataset.benchmark_filename_list or [None] * len(parts)
    held_out = [
        part for part, file in zip(parts[1:3], files[1:], strict=False) if file not in uniform_files_of(dataset)
    ]
    if not held_out:
        return
    keys = np.concatenate([_pair_keys(part) for part in held_out])
    trained = pd.Series(_pair_keys(parts[0]))
    if count := int(pd.Series(keys).isin(trained[trained.isin(keys)]).sum()):
        remedy = "Remove them from the files" if dataset.benchmark_filename_list else "Set rm_dup_inter: last"
        logger.warning(
            "%s rates some pairs more than once: %d of its %d held-out rows repeat a training pair, so a model "
            "scores too well by remembering them. %s, or repeatable: true if repeats are what you predict.",
            *(dataset.dataset_name, count, len(keys), remedy),
        )


def _pair_keys(part: Dataset) -> np.ndarray:
    users, items = (np.asarray(part.inter_feat[field], np.int64) for field in (part.uid_field, part.iid_field))
    return (users << 32) + items


def uniform_files_of(dataset: Dataset) -> Sequence[str]:
    return uniform_files(Path(dataset.dataset_path), dataset.dataset_name) if dataset.benchmark_filename_list else ()


def mind_random_items(loader: AbstractDataLoader, rows: Dataset, sampler: AbstractSampler | None) -> None:
    """RecBole ranks a test item even if its user has it in the log. Among random items, only those can be guessed."""
    is_test = getattr(sampler, "phase", None) == TEST and loader.config["eval_type"] == EvaluatorType.RANKING
    if not is_test or TEST not in (rows.benchmark_filename_list or ())[1:] or TEST not in uniform_files_of(rows):
        return
    _warn_of_random_items(rows.dataset_name, rows.dataset_path, loader.config["model"])
    if isinstance(sampler, Sampler) and hasattr(loader, "uid2history_item"):
        logged, tested = np.concatenate([_pair_keys(part) for part in sampler.datasets[:2]]), _pair_keys(rows)
        for key in np.intersect1d(logged, tested).tolist():
            user, item = divmod(key, 2**32)
            loader.uid2history_item[user] = torch.cat([loader.uid2history_item[user], torch.tensor([item])])


@functools.cache
def _warn_of_random_items(name: str, _path: str, _model: str) -> None:
    """Warns once for each model on a dataset, however often its loaders are made."""
    logger.warning(
        "The test items of %s were drawn at random, and RecBole's Recall, NDCG and the like count each as a hit, "
        "whatever its rating. So no model can beat chance on them. Go by graded_ndcg, as the leaderboard does.",
        name,
    )
