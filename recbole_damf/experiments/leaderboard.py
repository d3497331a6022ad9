"""Models x seeds on one dataset, under one recorded protocol."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from recbole_damf.bridge.config.files import FileName, nest_dotted_keys, read_configs
from recbole_damf.bridge.pipeline import load_for
from recbole_damf.data.ratings import Study
from recbole_damf.data.safe_write import ensure_folder
from recbole_damf.data.summary import distributions
from recbole_damf.errors import DamfError, SettingsError, did_you_mean
from recbole_damf.experiments import curves
from recbole_damf.experiments.entries import Entry, make_entries
from recbole_damf.experiments.identity import identity, versions
from recbole_damf.experiments.options import LeaderboardOptions
from recbole_damf.experiments.reports import tables, write_reports
from recbole_damf.experiments.runs import Store, run_entry, trivial_outcomes
from recbole_damf.experiments.standings import Standing, rows_of
from recbole_damf.experiments.tuning import tune_method
from recbole_damf.methods.damf import DAMF
from recbole_damf.methods.registry import METHODS
from recbole_damf.metrics.by_user import RESAMPLES, metric_keys
from recbole_damf.progress import progress_bar
from recbole_damf.training.trainer_setup import check_lightning_keys

FORMAT_VERSION = 1

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Leaderboard:
    """`content` is what `leaderboard.json` in `folder` holds. Print this for a table."""

    content: dict[str, Any]
    folder: Path | None

    @property
    def rows(self) -> list[dict[str, Any]]:
        return self.content["rows"]

    def to_frame(self) -> pd.DataFrame:
        header, *records = tables.records(self.content)
        return pd.DataFrame(records, columns=header)

    def __str__(self) -> str:
        return tables.as_text(self.content)


def leaderboard(dataset: str | Study | None = None, config: FileName | None = None, **settings: Any) -> Leaderboard:
    """Run the leaderboard and write its reports. Finished runs in the folder are not repeated.

    `settings` win over the YAML file `config`. They are the flags of `recbole-damf leaderboard`, such as
    `models`, `seeds` and `out`, and any setting of `train`, which then holds for every model that has it.
    """
    values = nest_dotted_keys(read_configs(config or ()) | settings)
    named = values.pop("dataset", None)
    values |= {key: [values[key]] for key in ("topk", "models") if isinstance(values.get(key), int | str)}
    if "metrics" in values:
        raise SettingsError("The leaderboard has no `metrics`: it gives all of ours. Set `topk` or `threshold`.")
    options = LeaderboardOptions(**{key: values.pop(key) for key in LeaderboardOptions.model_fields if key in values})
    study = _load(dataset or named, values)
    return compete(study, options, values, options.out or Path("leaderboard") / study.name)


def _load(dataset: Any, values: dict[str, Any]) -> Study:
    ours = {"lightning", *(name for method in METHODS.values() for name in method.Settings.model_fields)}
    for key in values:
        if key not in ours and (hint := did_you_mean(key, [*LeaderboardOptions.model_fields, *ours], 0.8)):
            raise SettingsError(f"Unknown setting '{key}'.{hint}")
    rest = {key: value for key, value in values.items() if key not in ours or key == "seed"}
    if dataset is None:
        raise SettingsError("Name the dataset, as in --dataset=coat.")
    if not isinstance(dataset, Study):
        return load_for("MF", str(dataset), {}, rest)
    for key in rest.keys() - {"seed"}:
        raise SettingsError(f"The setting '{key}' has no use with a dataset that is already loaded.")
    return dataset


def compete(study: Study, options: LeaderboardOptions, shared: Mapping[str, Any], folder: Path | None) -> Leaderboard:
    entries = make_entries(options.models, shared, study.training.mcar is not None)
    check_lightning_keys(lightning := shared.get("lightning") or {})
    first_seed = shared.get("seed", DAMF.Settings().seed)
    seeds = list(range(first_seed, first_seed + options.seeds))
    trivial = _trivial_standings(study, options, seeds)
    for name in {entry.name for entry in entries} & {standing.name for standing in trivial}:
        raise SettingsError(f"The name '{name}' belongs to a trivial row. Give the entry another `name`.")
    if folder:
        ensure_folder(folder)
    contest = _Contest(study, options, seeds, lightning, folder)
    with progress_bar("Leaderboard", len(entries) * len(seeds), "runs") as bar:
        standings = [contest.run(entry, bar) for entry in entries] + trivial
    content = {
        "format_version": FORMAT_VERSION,
        "dataset": _describe(study),
        "protocol": {
            **options.model_dump(mode="json", exclude={"models", "out", "curves"}),
            "seeds": seeds,
            "metrics": metric_keys(options.topk, options.threshold is not None),
            "reference": entries[0].name,
            "resamples": RESAMPLES,
        },
        "versions": versions(),
        "rows": rows_of(standings),
        "runs": [run for standing in standings for run in standing.runs],
        "curves": contest.curves() if options.curves else None,
    }
    if folder:
        write_reports(content, folder)
    return Leaderboard(content, folder)


class _Contest:
    def __init__(
        self,
        study: Study,
        options: LeaderboardOptions,
        seeds: list[int],
        lightning: Mapping[str, Any],
        folder: Path | None,
    ) -> None:
        self._study, self._options, self._seeds = study, options, seeds
        self._lightning, self._folder = lightning, folder
        self._store = Store(folder and folder / "runs")
        self._drawn: Entry | None = None

    def run(self, entry: Entry, bar: Any) -> Standing:
        bar.set_postfix_str(entry.name, refresh=False)
        tuned = self._options.tune and entry.method is not None
        on_mcar = entry.uses_mcar or (tuned and self._options.objective == "mcar")
        standing = Standing(entry.name, "method" if entry.method else "stock", on_mcar, tuned)
        tuning_error = None
        try:
            entry = self._tuned(entry) if tuned else entry
        except Exception as error:
            tuning_error = _explain(error)
        if entry.method is DAMF and self._drawn is None and not entry.uses_mcar:
            self._drawn = entry
        for seed in self._seeds:
            self._run_once(entry.with_values({"seed": seed}), standing, tuning_error)
            bar.update()
        if standing.errors:
            logger.warning("%s failed: %s", entry.name, standing.errors[0])
        return standing

    def _run_once(self, entry: Entry, standing: Standing, error: str | None) -> None:
        seed, key = entry.values["seed"], self._key(entry)
        outcome = None if error else self._store.read(key)
        if outcome is None and not error:
            try:
                outcome = run_entry(entry, self._study, self._lightning)
            except Exception as failure:
                # Stock and third-party models can fail in any way, and the others must go on.
                error = _explain(failure)
            else:
                self._store.write(key, outcome)
        if outcome is None:
            standing.fail(seed, str(error), entry.values)
        else:
            standing.add(seed, outcome, self._study.test, self._options)

    def _key(self, entry: Entry, *purpose: Any) -> str:
        settings = entry.settings.model_dump() if entry.method else entry.values
        return identity(entry.model, self._study.fingerprint, settings, self._lightning, *purpose)

    def _tuned(self, entry: Entry) -> Entry:
        assert entry.method is not None and self._folder is not None
        fields = entry.method.Settings.model_fields
        search = {name: span for name, span in self._options.search.items() if name in fields} | entry.search
        file = self._folder / "tuning" / f"{entry.model}-{identity('', entry.name)[:8]}.yaml"
        given = {**entry.values, "seed": self._seeds[0], "dataset": self._study.name, "lightning": self._lightning}
        options = self._options.model_copy(update={"search": search})
        return entry.with_values(
            tune_method(entry.method, self._study.training, given, entry.held, options, file).settings
        )

    def curves(self) -> dict[str, Any]:
        """For the first DAMF on the board that uses only the log, or else for the default."""
        entry = (self._drawn or make_entries([DAMF.name], {}, False)[1]).with_values({"seed": self._seeds[0]})
        inputs = self._study, entry.settings, self._lightning
        training = self._store.get(self._key(entry, "training"), partial(curves.training_curve, *inputs))
        by_beta = []
        with progress_bar("Curves", len(curves.BETAS), "runs") as bar:
            for beta in curves.BETAS:
                by_beta.append(self._store.get(self._key(entry, beta), partial(curves.error_at, beta, *inputs)))
                bar.update()
        return {"name": entry.name, "training": training, "by_beta": by_beta}


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, DamfError) else f"{type(error).__name__}: {error}"


def _trivial_standings(study: Study, options: LeaderboardOptions, seeds: list[int]) -> list[Standing]:
    standings: dict[str, Standing] = {}
    for seed in seeds:
        for name, (uses_mcar, outcome) in trivial_outcomes(study, seed).items():
            standings.setdefault(name, Standing(name, "trivial", uses_mcar)).add(seed, outcome, study.test, options)
    return list(standings.values())


def _describe(study: Study) -> dict[str, Any]:
    data = study.training
    parts = {"train": data.train, "valid": data.valid, "mcar": data.mcar, "test": study.test}
    shares = distributions({"train": data.train.values, "test": study.test.values})
    return {
        "name": study.name,
        "hash": study.fingerprint,
        "simulated": study.simulated,
        "uniform_test": study.uniform_test,
        "users": data.n_users,
        "items": data.n_items,
        "counts": {name: len(part or ()) for name, part in parts.items()},
        "distributions": asdict(shares) | {"kl_divergence": shares.kl_divergence("train", "test")},
    }
