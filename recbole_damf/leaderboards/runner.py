"""The runs of a leaderboard: every entry with every seed on one split, each stored when it is done."""

import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from recbole_damf.bridge.run_setup import run_for
from recbole_damf.bridge.stock_models import unread
from recbole_damf.data.ratings import Study, fingerprint_of
from recbole_damf.errors import DamfError
from recbole_damf.leaderboards import curves
from recbole_damf.leaderboards.board_options import LeaderboardOptions
from recbole_damf.leaderboards.cache import RunCache
from recbole_damf.leaderboards.content import Curves
from recbole_damf.leaderboards.entries import Entry, make_entries
from recbole_damf.leaderboards.outcomes import Fits, Outcome, is_outcome, stock_outcome, trivial_models, untrained
from recbole_damf.leaderboards.protocols import Graded
from recbole_damf.leaderboards.standings import Standing
from recbole_damf.leaderboards.study_forms import with_features
from recbole_damf.methods.damf import DAMF
from recbole_damf.metrics.by_user import ByUser
from recbole_damf.metrics.catalogue import is_of_lists, is_ours
from recbole_damf.metrics.judge import Judge
from recbole_damf.model.baselines import RandomOrder
from recbole_damf.progress import progress_bar
from recbole_damf.training.run_options import Run
from recbole_damf.tuning.run_key import idle_settings, run_key
from recbole_damf.tuning.search_space import stock_ranges
from recbole_damf.tuning.tune import tune_method, tune_stock_model
from recbole_damf.tuning.tuning_options import Span
from recbole_damf.validation import filled

RANDOM_ORDER = "Random order"


class _RunFailedError(Exception):
    """A model failed, as opposed to the storing of its result."""


@dataclass(frozen=True)
class BoardPlan:
    """What holds on every split of a board.

    `shared` are the settings for all models, `featured` is the dataset with its features, and `test_users` are
    those who have test ratings in any split.
    """

    options: LeaderboardOptions
    protocol: Graded
    shared: Mapping[str, Any]
    seeds: Sequence[int]
    featured: Study | None
    test_users: np.ndarray
    folder: Path | None
    cache: RunCache


class SplitRunner:
    """The runs on the split with this number."""

    def __init__(self, plan: BoardPlan, split: int, study: Study, judge: Judge) -> None:
        self._plan, self._split, self._study, self._judge = plan, split, study, judge
        self._places = np.searchsorted(plan.test_users, judge.users)
        self._fits = Fits()
        self._entry_for_curves: Entry | None = None

    def run(self, entry: Entry, standing: Standing, bar: tqdm) -> None:
        bar.set_postfix_str(entry.name, refresh=False)
        study = self._study_for(entry)
        run = self._run_for(entry, study)
        obstacle = entry.obstacle
        if standing.tuned:
            try:
                entry = self._tuned(entry, study, run)
            except Exception as error:
                obstacle = _explain(error)
        if entry.method is DAMF and self._entry_for_curves is None and not entry.uses:
            self._entry_for_curves = entry
        for seed in self._plan.seeds:
            seeded = entry.with_values({"seed": seed})
            result = obstacle or self._outcome_or_error(seeded, study, run)
            if isinstance(result, str):
                standing.fail(self._split, seed, result, seeded.values)
            else:
                standing.add(self._split, seed, result, self._measure(result))
            bar.update()

    def run_trivial(self, standings: dict[str, Standing]) -> None:
        """Add this split's runs to the trivial rows, by name. Only the random order changes with the seed."""
        for name, (uses, model) in trivial_models(self._study.training, self._judge).items():
            outcome = untrained(model, self._judge)
            standing = standings.setdefault(name, Standing(name, "trivial", uses))
            measured = self._measure(outcome)
            for seed in self._plan.seeds:
                standing.add(self._split, seed, outcome, measured)
        standing = standings.setdefault(RANDOM_ORDER, Standing(RANDOM_ORDER, "trivial"))
        for seed in self._plan.seeds:
            outcome = untrained(RandomOrder(self._study.training, seed), self._judge)
            standing.add(self._split, seed, outcome, self._measure(outcome))

    def curves(self) -> Curves:
        """For the first DAMF on the board that uses only the log, or else for the default."""
        _, default = make_entries([DAMF.name], {}, has_mcar=False)
        entry = (self._entry_for_curves or default).with_values({"seed": self._plan.seeds[0]})
        if not is_ours(entry.settings.valid_metric):
            # The fits for curves do not measure RecBole's metrics, so they cannot stop early by one.
            entry = entry.with_values({"valid_metric": "mse", "stopping_step": None})
        run = self._run_for(entry, self._study).for_side_fits()
        key = partial(_key, entry, self._study, run)
        inputs = self._study, entry.settings, run.lightning
        training = self._plan.cache.get(key("training"), partial(curves.training_curve, *inputs))
        by_beta = []
        with progress_bar("Curves", len(curves.BETAS), "runs") as bar:
            for beta in curves.BETAS:
                by_beta.append(self._plan.cache.get(key(beta), partial(curves.error_at, beta, *inputs)))
                bar.update()
        return {"name": entry.name, "training": training, "by_beta": by_beta}

    def _study_for(self, entry: Entry) -> Study:
        if "features" in entry.uses and self._plan.featured is not None:
            return with_features(self._study, self._plan.featured)
        return self._study

    def _run_for(self, entry: Entry, study: Study) -> Run:
        # RecBole's own models validate by themselves.
        valid_metric = entry.settings.valid_metric if entry.method else "mse"
        return run_for(study, {**self._plan.shared, "valid_metric": valid_metric}).for_many_fits()

    def _outcome_or_error(self, entry: Entry, study: Study, run: Run) -> Outcome | str:
        on_labels = self._plan.protocol.trains_on_labels

        def compute() -> Outcome:
            try:
                if entry.method:
                    return self._fits.outcome(entry, study.training, run, self._judge)
                return stock_outcome(entry, study.training, on_labels, self._judge)
            except Exception as error:
                # Stock and third-party models can fail in any way, and the others must go on.
                raise _RunFailedError(_explain(error)) from error

        try:
            key = _key(entry, study, run, on_labels, list(filter(is_of_lists, self._judge.keys)))
            outcome = self._plan.cache.get(key, compute, entry.method is None, partial(is_outcome, judge=self._judge))
        except _RunFailedError as error:
            return str(error)
        if entry.method:
            # A stored run may have had other values of these. The report shows the ones that were asked for now.
            idle = idle_settings(entry.model, entry.settings, run)
            outcome["settings"] |= entry.settings.model_dump(mode="json", include=idle)
        return outcome

    def _measure(self, outcome: Outcome) -> dict[str, ByUser]:
        measured = self._judge.measure(outcome)
        n_users = len(self._plan.test_users)
        # There are no dislikes to count where no listed item has a rating.
        return {key: each.among(self._places, n_users) for key, each in measured.items() if each.counts.any()}

    def _tuned(self, entry: Entry, study: Study, run: Run) -> Entry:
        """Each split is tuned by itself, since another's validation ratings may be in this one's test set."""
        options, protocol = self._plan.options, self._plan.protocol
        stem = f"{entry.model}-{fingerprint_of(entry.name)[:8]}"
        if options.splits > 1:
            stem += f"-split{self._split}"
        metric = protocol.tuning_metric(filled(options.topk))
        start = replace(entry, values=({"valid_metric": metric} if metric else {}) | entry.values)
        start = start.with_values({"seed": self._plan.seeds[0]})
        given, file = {**start.values, "dataset": study.name}, filled(self._plan.folder) / "tuning" / f"{stem}.yaml"
        options = options.model_copy(update={"search": _asked_ranges(entry, options)})
        if entry.method:
            given["lightning"] = run.lightning
            tuning = tune_method(entry.method, study.training, start.settings, run, options, entry.held, given, file)
        else:
            run = run_for(study, {key: start.values[key] for key in start.values.keys() & {"valid_metric"}})
            search = partial(tune_stock_model, on_labels=protocol.trains_on_labels)
            tuning = search(filled(entry.stock), study.training, start.values, run, options, entry.held, given, file)
        # Early stopping went by this in the trials.
        entry = entry if protocol.trains_on_labels else start
        return entry.with_values(tuning.settings)


def _asked_ranges(entry: Entry, options: LeaderboardOptions) -> dict[str, Span]:
    if entry.method:
        own = [name for name in options.search if name in entry.method.Settings.model_fields]
    else:
        own = [name for name in options.search if entry.stock and not unread(entry.stock, [name])]
    return {name: options.search[name] for name in own} | entry.search


def ranges_for(entry: Entry, options: LeaderboardOptions) -> set[str]:
    """The settings that the user has asked to search for this entry, and for a RecBole model also the declared ones."""
    declared = stock_ranges(entry.stock).keys() - entry.held if entry.stock else set()
    return declared | _asked_ranges(entry, options).keys()


def _key(entry: Entry, study: Study, run: Run, *purpose: object) -> str:
    settings = entry.settings if entry.method else entry.values
    return run_key(entry.stock or entry.model, study.training, settings, run, study.test.fingerprint(), *purpose)


def _explain(error: Exception) -> str:
    if isinstance(error, DamfError):
        return str(error)
    if isinstance(error, ModuleNotFoundError):
        return f"It needs the package '{error.name}'. Install it."
    frames = traceback.extract_tb(error.__traceback__)
    in_model = [frame for frame in frames if "_recommender" in frame.filename] or frames
    return f"{type(error).__name__}: {error} ({Path(in_model[-1].filename).name}, line {in_model[-1].lineno})"
