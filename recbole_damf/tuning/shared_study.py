"""An Optuna study that survives interruption and that several workers can share.

Trial `n` is a slot: its parameters follow from the seed, `n` and the trials finished before it, and it
is recorded only once it ends. Meanwhile the worker holds the slot's lock, which is freed if the worker dies.
Workers that share a database but no folder cannot see each other's locks, so they also note their claims in the study.

Optuna's `ask` and `tell` on the journal cannot do this (tried with 5.1). A journal has no heartbeat, so a dead
worker's trial is "running" for good. The sampler's state is not stored, so a resumed study repeats its first trials.
And a line that was cut short makes the journal unreadable once another follows it.
"""

import copy
import logging
import math
import socket
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optuna
from filelock import FileLock, Timeout
from optuna.distributions import BaseDistribution
from optuna.storages import BaseStorage
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState, create_trial

from recbole_damf.errors import DataError, SettingsError, TrainingError, check_format_version
from recbole_damf.io.safe_write import ensure_folder, naming_failures
from recbole_damf.progress import progress_bar
from recbole_damf.training.distributed.collectives import from_main
from recbole_damf.training.distributed.launcher import keeping_ranks
from recbole_damf.training.distributed.ranks import RankError

# Version 1 minimises, and holds the negative of a score that is better when bigger.
FORMAT_VERSION = 2
_RANDOM_TRIALS = 5

Values = dict[str, Any]
Objective = Callable[[Values], float]

logger = logging.getLogger(__name__)


class Goal(NamedTuple):
    metric: str = "loss"
    bigger_is_better: bool = False


_LOWEST_LOSS = Goal()


class _JournalLock:
    """The operating system frees this lock when its holder dies, which Optuna's own lock cannot tell."""

    def __init__(self, journal: Path, lock: Path) -> None:
        self._journal, self._lock = journal, FileLock(lock)

    def acquire(self) -> bool:
        self._lock.acquire()
        # A failed write leaves half a line, which the next would run into.
        with self._journal.open("r+b") as file:
            file.truncate(file.read().rfind(b"\n") + 1)
        return True

    def release(self) -> None:
        self._lock.release()


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Choices for a categorical")
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(level)


class SharedStudy:
    """Ranks that train together are one worker: the first keeps the journal, and all take part in each trial."""

    def __init__(
        self,
        journal: Path,
        space: Mapping[str, BaseDistribution],
        seed: int,
        goal: Goal = _LOWEST_LOSS,
        storage: str | BaseStorage | None = None,
    ) -> None:
        """With a `storage`, no journal is written, and the study there takes its name."""
        self._journal, self._space, self._seed, self._goal, self._storage = journal, dict(space), seed, goal, storage
        self._locks = journal.with_name(f".{journal.stem}.locks")
        self._place = f"{socket.gethostname()}:{self._locks.resolve()}"
        from_main(self._open)

    @keeping_ranks()
    def run(self, objective: Objective, first: Values, count: int, label: str) -> list[FrozenTrial]:
        """The first `count` trials, of which the very first tries the values `first`."""
        with _quiet_optuna(), closing(self._claims(first, count, label)) as claims:
            while claim := from_main(lambda: next(claims, None)):
                slot, values = claim
                try:
                    value, notes = _score(objective, values), {}
                except RankError:
                    raise
                except TrainingError as error:
                    value, notes = None, {"error": str(error)}
                from_main(partial(self._record, value, {"slot": slot, "settings": values, **notes}))
        finished = from_main(self._finished)
        return [finished[slot] for slot in range(count)]

    def _open(self) -> None:
        ensure_folder(self._locks)
        name = str(self._journal) if self._storage is None else self._journal.stem
        # Two workers that both make a database's tables would fail.
        with _quiet_optuna(), naming_failures(self._journal), FileLock(self._locks / "opening"):
            storage = None if self._storage is None else _connected(self._storage)
            try:
                self._study = self._load_or_create(storage)
                version = self._study.user_attrs.get("format_version")
                if version in (None, *range(1, FORMAT_VERSION + 1)):
                    self._check_trials()
            except (ValueError, KeyError, TypeError, AttributeError, AssertionError, RuntimeError) as error:
                raise DataError(f"The study {name} is damaged. Delete it to start anew.") from error
            if version is None:
                self._study.set_metric_names([self._goal.metric])
                self._study.set_user_attr("format_version", FORMAT_VERSION)
        check_format_version(name, self._study.user_attrs["format_version"], FORMAT_VERSION)
        is_negated = self._goal.bigger_is_better and self._study.direction == StudyDirection.MINIMIZE
        self._stored_sign = -1 if is_negated else 1

    def _load_or_create(self, storage: BaseStorage | None) -> optuna.Study:
        name = self._journal.stem if storage else "study"
        lock: Any = _JournalLock(self._journal, self._locks / "journal")
        storage = storage or JournalStorage(JournalFileBackend(str(self._journal), lock))
        direction = StudyDirection.MAXIMIZE if self._goal.bigger_is_better else StudyDirection.MINIMIZE
        return optuna.create_study(storage=storage, study_name=name, direction=direction, load_if_exists=True)

    def _check_trials(self) -> None:
        """The best trial's settings are written to a config, so a journal may hold only those that are searched."""
        if len(self._study.directions) != 1:
            raise ValueError("the study has no single objective")
        for slot, trial in self._stored().items():
            create_trial(params=trial.params, distributions=trial.distributions, value=0)
            has_result = "error" in trial.user_attrs if trial.value is None else isinstance(trial.value, int | float)
            is_searched = trial.user_attrs["settings"].keys() == self._space.keys()
            if not (isinstance(slot, int) and has_result and is_searched):
                raise ValueError("a trial is not one of this search")

    def _claims(self, first: Values, count: int, label: str) -> Generator[tuple[int, Values], None, None]:
        """Each open slot with its values. The slot stays locked until the next is asked for."""
        with progress_bar(label, count, "trials") as bar:
            # The first round passes over slots that other workers hold, and the second waits for them.
            for timeout in (0, -1):
                for slot in range(count):
                    with suppress(Timeout), FileLock(self._locks / str(slot), timeout=timeout):
                        if slot not in self._stored() and self._claim(slot, is_last_round=timeout < 0):
                            yield slot, self._propose(slot) if slot else first
                    bar.update(sum(done < count for done in self._stored()) - bar.n)

    def _claim(self, slot: int, is_last_round: bool) -> bool:
        """Nobody can tell whether a worker in another place is alive, so its trials are repeated at the very end."""
        if self._storage is None:
            return True
        if self._study.user_attrs.get(f"claim {slot}", self._place) != self._place and not is_last_round:
            return False
        self._study.set_user_attr(f"claim {slot}", self._place)
        return True

    def _stored(self) -> dict[int, FrozenTrial]:
        """Of a slot that ran twice, the first result counts."""
        return {trial.user_attrs["slot"]: trial for trial in reversed(self._study.get_trials(deepcopy=False))}

    def _finished(self) -> dict[int, FrozenTrial]:
        """The trials by slot, with their true scores."""
        trials = {slot: copy.copy(trial) for slot, trial in self._stored().items()}
        for trial in trials.values():
            if trial.value is not None:
                trial.value *= self._stored_sign
        return trials

    def _propose(self, slot: int) -> Values:
        seed = int(np.random.SeedSequence([self._seed, slot]).generate_state(1)[0])
        adviser = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS))
        for earlier, trial in sorted(self._finished().items()):
            if earlier < slot:
                # TPE ignores failed trials, and would go on proposing their neighbours.
                value = math.inf if trial.value is None else trial.value * (-1 if self._goal.bigger_is_better else 1)
                adviser.add_trial(create_trial(params=trial.params, distributions=trial.distributions, value=value))
        return adviser.ask(self._space).params

    def _record(self, value: float | None, notes: dict[str, Any]) -> None:
        values = notes["settings"]
        # The starting values may lie outside the ranges.
        inside = {name: given for name, given in values.items() if _contains(self._space[name], given)}
        trial = create_trial(
            state=TrialState.FAIL if value is None else TrialState.COMPLETE,
            value=value and value * self._stored_sign,
            params=inside,
            distributions={name: self._space[name] for name in inside},
            user_attrs=notes,
        )
        with naming_failures(self._journal):
            self._study.add_trial(trial)


def _connected(storage: str | BaseStorage) -> BaseStorage:
    try:
        return optuna.storages.get_storage(storage)
    # Each database's driver has errors of its own. Their text is left out, as it may repeat a password.
    except Exception as error:
        raise SettingsError(
            f"Optuna cannot open the storage ({type(error).__name__}). Give a URL such as sqlite:///studies.db, "
            "whose folder or server exists and whose driver is installed."
        ) from error


def _score(objective: Objective, values: Values) -> float:
    """A rank's failure says nothing about the values, so they get a second try, and are never recorded as bad."""
    try:
        return objective(values)
    except RankError as error:
        logger.warning("%s The trial is tried again.", str(error).rstrip(".") + ".")
        return objective(values)


def _contains(distribution: BaseDistribution, value: object) -> bool:
    try:
        create_trial(params={"value": value}, distributions={"value": distribution}, value=0)
    except (ValueError, TypeError):
        return False
    return True
