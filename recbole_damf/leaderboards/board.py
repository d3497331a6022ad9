"""Models x seeds x splits on one dataset, under one recorded protocol."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import EllipsisType
from typing import Any, Literal

import numpy as np
import pandas as pd

from recbole_damf.bridge.config.files import FileName, nest_dotted_keys, read_configs
from recbole_damf.bridge.loading import has_features, load_for, refuse_for_a_loaded_study
from recbole_damf.bridge.run_setup import RUN_KEYS
from recbole_damf.data.ratings import Study
from recbole_damf.datasets.folder import read_record
from recbole_damf.datasets.summary import distributions
from recbole_damf.errors import DataError, SettingsError, did_you_mean
from recbole_damf.io.table_output import check_suffix
from recbole_damf.leaderboards import study_forms
from recbole_damf.leaderboards.board_options import LeaderboardOptions
from recbole_damf.leaderboards.cache import RunCache
from recbole_damf.leaderboards.content import Content, DatasetRecord, Row
from recbole_damf.leaderboards.entries import Entry, Spec, make_entries, runnable_on
from recbole_damf.leaderboards.protocols import PROTOCOLS
from recbole_damf.leaderboards.published import published_for
from recbole_damf.leaderboards.reports import report_files, tables
from recbole_damf.leaderboards.runner import BoardPlan, SplitRunner, ranges_for
from recbole_damf.leaderboards.standings import Standing, leaders_of, rows_of
from recbole_damf.methods.damf import DAMF
from recbole_damf.methods.registry import METHODS
from recbole_damf.metrics.by_user import RESAMPLES
from recbole_damf.metrics.judge import Judge
from recbole_damf.progress import log_level, progress_bar
from recbole_damf.training.distributed.collectives import write_reports
from recbole_damf.training.distributed.launcher import keeping_ranks
from recbole_damf.training.trainer_setup import check_lightning_keys
from recbole_damf.tuning.run_key import versions
from recbole_damf.validation import filled

FORMAT_VERSION = 1

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Leaderboard:
    """`content` is what `leaderboard.json` in `folder` holds. Print this for a table."""

    content: Content
    folder: Path | None

    @property
    def rows(self) -> list[Row]:
        return self.content["rows"]

    def to_frame(self) -> pd.DataFrame:
        header, *records = tables.records(self.content)
        return pd.DataFrame(records, columns=header)

    def __str__(self) -> str:
        return tables.as_text(self.content)


def leaderboard(
    dataset: str | Study | None = None,
    config: FileName | None = None,
    *,
    models: str | Sequence[Spec] | EllipsisType | None = ...,
    protocol: Literal["graded", "binary", "lists"] | None = None,
    seeds: int | None = None,
    splits: int | None = None,
    topk: int | Sequence[int] | None = None,
    threshold: float | EllipsisType | None = ...,
    curves: bool | None = None,
    out: FileName | EllipsisType | None = ...,
    tune: bool | None = None,
    trials: int | None = None,
    objective: Literal["valid", "mcar"] | None = None,
    tune_strength: bool | None = None,
    search: Mapping[str, Mapping[str, float] | Sequence[Any]] | None = None,
    **settings: Any,
) -> Leaderboard:
    """Run the leaderboard and write its reports. Finished runs in the folder are not repeated.

    An argument that is left out takes the value in `config`, or else the default. None for `models`, `threshold` or
    `out` means the default, whatever `config` says.

    >>> board = leaderboard("films", models=["DAMF", "MF_IPS:propensity=user"], seeds=1, curves=False)
    >>> "DAMF" in board.to_frame()["name"].tolist()
    True

    Args:
        dataset: The name of a dataset in `data_path`, or a loaded study.
        config: A YAML file of these arguments and settings.
        models: Entries such as `DAMF:beta=auto`, RecBole models by name, dotted path or class, or mappings of `model`,
            `name` and settings. Default: those of the protocol.
        protocol: `graded`, the default, keeps the ratings as they are. `binary` trains and tests on 0/1 labels.
            `lists` judges top-ten lists from the whole catalogue.
        seeds: Runs of each model, with seeds counting up from `seed`. Default: 10.
        splits: Above 1, all runs are repeated on this many random splits. Default: 1, the dataset's own.
        topk: The cut-offs of the ranking metrics. Default: 5, or 10 for lists.
        threshold: The lowest positive rating. On the graded board it adds binary metrics. The binary default is the
            dataset's own, or else 3. Lists take any rating above the mean.
        curves: Draw DAMF's training curve, and its error against beta. Default: true.
        out: The folder for reports and runs. Default: `leaderboard/DATASET`, or `DATASET-PROTOCOL`.
        tune: Tune each model that has ranges first. Default: false.
        trials: As in the function `tune`.
        objective: As in the function `tune`.
        tune_strength: As in the function `tune`.
        search: As in the function `tune`, for every method that has the setting.
        settings: Any setting of `train`, which then holds for every model that has it.
    """
    of_the_board = {"protocol": protocol, "seeds": seeds, "splits": splits, "topk": topk, "curves": curves}
    of_tuning = {"trials": trials, "objective": objective, "tune_strength": tune_strength, "search": search}
    never_none = {**of_the_board, "tune": tune, **of_tuning}
    may_be_none = {"models": models, "threshold": threshold, "out": out}
    settings |= {name: value for name, value in never_none.items() if value is not None}
    settings |= {name: value for name, value in may_be_none.items() if value is not ...}
    values = nest_dotted_keys(read_configs(config or ()) | settings)
    named = values.pop("dataset", None)
    values |= {key: [values[key]] for key in ("topk", "models") if isinstance(values.get(key), int | str | type)}
    if "metrics" in values:
        raise SettingsError(
            "The leaderboard has no `metrics`: it gives all of ours. Set `topk`, `threshold` or `protocol`."
        )
    options = LeaderboardOptions(**{key: values.pop(key) for key in LeaderboardOptions.model_fields if key in values})
    check_suffix(Path(options.out or ""), "The leaderboard", [])
    study, featured = _load(dataset or named, options, values)
    # The protocols must not overwrite each other's reports.
    usual_folder = Path("leaderboard") / PROTOCOLS[options.protocol].named(study.name, "{}-{}")
    return run_board(study, options, values, options.out or usual_folder, featured)


def _load(
    dataset: str | Study | None, options: LeaderboardOptions, values: dict[str, Any]
) -> tuple[Study, Study | None]:
    """The dataset without features, and with them if it has any and an entry may use them."""
    ours = {*RUN_KEYS, *(name for method in METHODS.values() for name in method.Settings.model_fields)}
    for key in values:
        if key not in ours and (hint := did_you_mean(key, [*LeaderboardOptions.model_fields, *ours], 0.8)):
            raise SettingsError(f"Unknown setting '{key}'.{hint}")
    if dataset is None:
        raise SettingsError("Name the dataset, as in --dataset=coat.")
    for_loading = {key: value for key, value in values.items() if key not in ours or key in ("seed", "valid_metric")}
    if isinstance(dataset, Study):
        refuse_for_a_loaded_study(for_loading.keys() - {"seed", "valid_metric"})
        return study_forms.without_features(dataset), dataset if dataset.training.has_features else None

    name = str(dataset)
    study = load_for("MF", name, {}, for_loading)
    record = read_record(Path(values.get("data_path", "dataset")) / name, name) or {}
    by_time = record.get("split", "random") != "random" or (values.get("eval_args") or {}).get("order") == "TO"
    if by_time and options.splits > 1:
        raise SettingsError(f"{name} is split by time, and --splits would mix its past and future. Leave it out.")
    # The entries are made again, and then say what they have to.
    with log_level("recbole_damf", logging.ERROR):
        entries = make_entries(options.models, values, True, True, PROTOCOLS[options.protocol])
    if any("features" in entry.uses for entry in entries) and has_features(name, for_loading):
        return study, load_for("MF", name, {}, for_loading | {"features": True})
    return study, None


@keeping_ranks()
def run_board(
    study: Study,
    options: LeaderboardOptions,
    shared: Mapping[str, Any],
    folder: Path | None,
    featured: Study | None = None,
) -> Leaderboard:
    """The board of a loaded study. `featured` is the same study with its features. With no folder, none is written."""
    if not len(study.test):
        raise DataError(f"{study.name} has no test ratings to compare models on. Hold some out.")
    protocol = PROTOCOLS[options.protocol]
    options = options.model_copy(update={"topk": options.topk or list(protocol.topk)})
    entries = make_entries(options.models, shared, study.training.mcar is not None, featured is not None, protocol)
    _check_searches(entries, options)
    if options.models is None and "propensity" not in shared:
        entries = runnable_on(study.training, entries)
    check_lightning_keys(shared.get("lightning") or {})
    first_seed = shared.get("seed", DAMF.Settings().seed)
    seeds = list(range(first_seed, first_seed + options.seeds))

    threshold, topk = protocol.threshold(study, options.threshold), filled(options.topk)
    rated = protocol.form(study, threshold)
    splits = [rated] if options.splits == 1 else [study_forms.split_anew(rated, seed) for seed in range(options.splits)]
    keys = protocol.keys(rated, topk, threshold)
    judges = [Judge.of_test(split, keys, protocol.label_threshold(threshold)) for split in splits]
    # A mean over splits needs the metric on each of them.
    left_out = {key: reason for judge in judges for key, reason in judge.leave_out_uninformative().items()}
    keys = [key for key in keys if key not in left_out]
    if not keys:
        raise DataError(f"No metric says anything on {study.name}, as {next(iter(left_out.values()))}.")
    for judge in judges:
        judge.keys = keys
    test_users = np.unique(np.concatenate([judge.users for judge in judges]))

    plan = BoardPlan(options, protocol, shared, seeds, featured, test_users, folder, RunCache(folder))
    runners = [SplitRunner(plan, number, splits[number], judges[number]) for number in range(len(splits))]
    standings = _run_all(runners, entries, plan)
    reference = protocol.reference if protocol.reference not in METHODS else entries[0].name
    headline = protocol.headline(keys)
    content: Content = {
        "format_version": FORMAT_VERSION,
        "dataset": _dataset_record(splits[0], judges[0], study.fingerprint),
        "protocol": {
            "trials": options.trials,
            "objective": options.objective,
            "tune_strength": options.tune_strength,
            "search": options.model_dump()["search"],
            "protocol": options.protocol,
            "seeds": seeds,
            "splits": options.splits,
            "tune": options.tune,
            "topk": topk,
            "threshold": threshold,
            "metrics": keys,
            "headline": headline,
            "left_out": left_out,
            "reference": reference,
            "resamples": RESAMPLES,
        },
        "versions": versions(),
        "leaders": leaders_of(standings, headline[0]),
        "rows": rows_of(standings, reference, headline),
        "published": published_for(study, entries, protocol.name, threshold, keys),
        "runs": [run for standing in standings for run in standing.runs],
        "curves": runners[0].curves() if options.curves and protocol.has_curves else None,
    }
    if folder:
        write_reports(partial(report_files, content, folder))
    return Leaderboard(content, folder)


def _check_searches(entries: Sequence[Entry], options: LeaderboardOptions) -> None:
    if not options.tune and (options.search or any(entry.search for entry in entries)):
        logger.warning("`search` has no effect without --tune.")
    for name in options.search:
        if not any(name in ranges_for(entry, options) for entry in entries):
            raise SettingsError(f"`search` names '{name}', which no model on this board has.")


def _run_all(runners: Sequence[SplitRunner], entries: Sequence[Entry], plan: BoardPlan) -> list[Standing]:
    trivial: dict[str, Standing] = {}
    for runner in runners:
        runner.run_trivial(trivial)
    for name in {entry.name for entry in entries} & trivial.keys():
        raise SettingsError(f"The name '{name}' belongs to a trivial row. Give the entry another `name`.")

    standings = []
    n_runs = len(entries) * len(runners) * len(plan.seeds)
    with progress_bar("Leaderboard", n_runs, "runs") as bar:
        for entry in entries:
            tuned = plan.options.tune and bool(entry.method or ranges_for(entry, plan.options))
            uses = entry.uses | {"mcar"} if tuned and plan.options.objective == "mcar" else entry.uses
            standing = Standing(entry.name, "method" if entry.method else "stock", uses, tuned)
            for runner in runners:
                runner.run(entry, standing, bar)
            if standing.errors:
                logger.warning("%s failed: %s", entry.name, standing.errors[0])
            standings.append(standing)
    return [*standings, *trivial.values()]


def _dataset_record(split: Study, judge: Judge, fingerprint: str) -> DatasetRecord:
    data, test = split.training, split.test
    parts = {"train": data.train, "valid": data.valid, "mcar": data.mcar, "test": test}
    found = distributions({"train": data.train.values, "test": test.values})
    new_user = ~np.isin(test.users, data.train.users)
    new_item = ~np.isin(test.items, data.train.items)
    return {
        "name": split.name,
        "simulated": split.simulated,
        "uniform_test": split.uniform_test,
        "users": data.n_users,
        "items": data.n_items,
        "counts": {name: len(part or ()) for name, part in parts.items()},
        "test_pairs_in_log": int((~judge.unseen).sum()),
        "without_training": {
            "users": len(np.unique(test.users[new_user])),
            "items": len(np.unique(test.items[new_item])),
            "ratings": int((new_user | new_item).sum()),
        },
        "distributions": {
            "levels": found.levels,
            "shares": found.shares,
            "means": found.means,
            "kl_divergence": found.kl_divergence("train", "test"),
        },
        "hash": fingerprint,
    }
