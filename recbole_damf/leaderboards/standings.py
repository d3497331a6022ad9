"""From runs to rows: means over runs, differences from the reference with their intervals, and who leads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from recbole_damf.leaderboards.content import Difference, Kind, Lead, Marks, Row, RunRecord, Status
from recbole_damf.leaderboards.outcomes import Outcome
from recbole_damf.metrics.by_user import ByUser, paired_intervals
from recbole_damf.metrics.catalogue import is_lower_better

# What a row may use beside the log. Rows are grouped by these, and those with the first come last.
EXTRA_INPUTS = ("outside_knowledge", "mcar", "features")


@dataclass
class Standing:
    """One row, as its runs come in. `uses` holds some of `EXTRA_INPUTS`."""

    name: str
    kind: Kind
    uses: frozenset[str] = frozenset()
    tuned: bool = False
    runs: list[RunRecord] = field(default_factory=list)
    # Added up over the runs.
    by_user: dict[str, ByUser] = field(default_factory=dict)

    def add(self, split: int, seed: int, outcome: Outcome, measured: Mapping[str, ByUser]) -> None:
        for key, result in measured.items():
            self.by_user[key] = self.by_user[key] + result if key in self.by_user else result
        record = self._record(split, seed, "ok", outcome["settings"])
        record["metrics"] = {key: result.value for key, result in measured.items()}
        record["fit_seconds"] = outcome["fit_seconds"]

    def fail(self, split: int, seed: int, error: str, settings: dict[str, object]) -> None:
        self._record(split, seed, "failed", settings)["error"] = error

    def _record(self, split: int, seed: int, status: Status, settings: dict[str, object]) -> RunRecord:
        self.runs.append(
            RunRecord(name=self.name, split=split, seed=seed, **self._marks, status=status, settings=settings)
        )
        return self.runs[-1]

    @property
    def _marks(self) -> Marks:
        return Marks(
            uses_outside_knowledge="outside_knowledge" in self.uses,
            uses_mcar="mcar" in self.uses,
            uses_features="features" in self.uses,
        )

    @property
    def errors(self) -> list[str]:
        return [run["error"] for run in self.runs if run["status"] == "failed"]

    def has(self, key: str) -> bool:
        """A mean over the runs that happened to survive would flatter the model, so one failure voids all."""
        return not self.errors and all(key in run["metrics"] for run in self.runs)

    def mean(self, key: str) -> float:
        return float(np.mean([run["metrics"][key] for run in self.runs]))

    def row(self) -> Row:
        row: Row = {
            "name": self.name,
            "kind": self.kind,
            **self._marks,
            "tuned": self.tuned,
            "status": "failed" if self.errors else "ok",
            "mean": {},
            "std": {},
            "difference": {},
            "fit_seconds": None,
        }
        if self.errors:
            row["error"] = f"{len(self.errors)} of {len(self.runs)} runs failed: {self.errors[0]}"
            return row
        for key in filter(self.has, self.by_user):
            values = [run["metrics"][key] for run in self.runs]
            row["mean"][key] = self.mean(key)
            row["std"][key] = float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
        row["fit_seconds"] = float(np.mean([run["fit_seconds"] for run in self.runs]))
        return row


def _differences(comparisons: Sequence[tuple[Standing, Standing, str]]) -> list[Difference]:
    """For each (first, second, metric): first minus second, with its 95% interval."""
    intervals = paired_intervals([(first.by_user[key], second.by_user[key]) for first, second, key in comparisons])
    return [
        {"mean": first.mean(key) - second.mean(key), "low": low, "high": high}
        for (first, second, key), (low, high) in zip(comparisons, intervals, strict=True)
    ]


def rows_of(standings: Sequence[Standing], reference_name: str, headline: Sequence[str]) -> list[Row]:
    """Rows come grouped by what they use, and best first by `headline`."""
    reference = next(standing for standing in standings if standing.name == reference_name)
    others = [standing for standing in standings if standing is not reference]
    rows = {standing.name: standing.row() for standing in standings}
    comparisons = [
        (standing, reference, key)
        for standing in others
        for key in standing.by_user
        if standing.has(key) and reference.has(key)
    ]
    for (standing, _, key), difference in zip(comparisons, _differences(comparisons), strict=True):
        rows[standing.name]["difference"][key] = difference

    def place(standing: Standing) -> tuple[list[bool], bool, list[float]]:
        group = [flag in standing.uses for flag in EXTRA_INPUTS]
        return group, standing.kind == "trivial", [_badness(standing, key) for key in headline]

    return [rows[standing.name] for standing in sorted(standings, key=place)]


def leaders_of(standings: Sequence[Standing], key: str) -> dict[str, Lead]:
    """The best row on this metric and its margin over the next, among rows that use only the log and among all."""
    ranked = sorted((each for each in standings if each.has(key)), key=lambda each: _badness(each, key))
    fields = {"log_only": [each for each in ranked if not each.uses], "overall": ranked}
    leaders: dict[str, Lead] = {}
    for scope, contenders in fields.items():
        if len(contenders) > 1:
            first, second = contenders[:2]
            (margin,) = _differences([(first, second, key)])
            leaders[scope] = {"metric": key, "name": first.name, "runner_up": second.name, "difference": margin}
    return leaders


def _badness(standing: Standing, key: str) -> float:
    if not standing.has(key):
        return np.inf
    return standing.mean(key) if is_lower_better(key) else -standing.mean(key)
