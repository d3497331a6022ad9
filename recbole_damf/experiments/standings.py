"""From runs to rows: means over seeds, and differences from the reference with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from recbole_damf.data.ratings import Ratings
from recbole_damf.experiments.options import LeaderboardOptions
from recbole_damf.experiments.runs import Outcome
from recbole_damf.metrics.by_user import ByUser, mean_over_runs, measure_by_user, paired_intervals


@dataclass
class Standing:
    """One row, as its runs come in. `kind` is `method`, `stock` or `trivial`."""

    name: str
    kind: str
    uses_mcar: bool
    tuned: bool = False
    runs: list[dict[str, Any]] = field(default_factory=list)
    by_user: list[dict[str, ByUser]] = field(default_factory=list)

    def add(self, seed: int, outcome: Outcome, test: Ratings, options: LeaderboardOptions) -> None:
        measured = measure_by_user(test, outcome["scores"], outcome["predictions"], options.topk, options.threshold)
        self.by_user.append({key: each for key, each in measured.items() if each.value is not None})
        metrics = {key: each.value for key, each in self.by_user[-1].items()}
        self._record(seed, "ok", metrics=metrics, fit_seconds=outcome["fit_seconds"], settings=outcome["settings"])

    def fail(self, seed: int, error: str, settings: dict[str, Any]) -> None:
        self._record(seed, "failed", error=error, settings=settings)

    def _record(self, seed: int, status: str, **details: Any) -> None:
        self.runs.append({"name": self.name, "seed": seed, "uses_mcar": self.uses_mcar, "status": status, **details})

    @property
    def errors(self) -> list[str]:
        return [run["error"] for run in self.runs if run["status"] == "failed"]

    def row(self) -> dict[str, Any]:
        row = {"name": self.name, "kind": self.kind, "uses_mcar": self.uses_mcar, "tuned": self.tuned}
        row |= {"status": "ok", "mean": {}, "std": {}, "difference": {}, "fit_seconds": None}
        if self.errors:
            # A mean over the seeds that happened to survive would flatter the model.
            error = f"{len(self.errors)} of {len(self.runs)} runs failed: {self.errors[0]}"
            return row | {"status": "failed", "error": error}
        values = {key: [run["metrics"][key] for run in self.runs] for key in self.by_user[0]}
        return row | {
            "mean": {key: float(np.mean(each)) for key, each in values.items()},
            "std": {key: float(np.std(each, ddof=len(each) > 1)) for key, each in values.items()},
            "fit_seconds": float(np.mean([run["fit_seconds"] for run in self.runs])),
        }


def rows_of(standings: Sequence[Standing]) -> list[dict[str, Any]]:
    """The first standing is the reference. Rows come grouped by their use of the MCAR sample, best first."""
    rows = [standing.row() for standing in standings]
    means = [{} if standing.errors else mean_over_runs(standing.by_user) for standing in standings]
    cells = [(index, key) for index in range(1, len(rows)) for key in means[index] if key in means[0]]
    intervals = paired_intervals([(means[index][key], means[0][key]) for index, key in cells])
    for (index, key), (low, high) in zip(cells, intervals, strict=True):
        difference = rows[index]["mean"][key] - rows[0]["mean"][key]
        rows[index]["difference"][key] = {"mean": difference, "low": low, "high": high}
    return sorted(rows, key=_place)


def _place(row: dict[str, Any]) -> tuple[Any, ...]:
    ndcg = next((value for key, value in row["mean"].items() if key.startswith("graded_ndcg")), 0)
    return (row["uses_mcar"], row["kind"] == "trivial", row["status"] != "ok", row["mean"].get("mse", np.inf), -ndcg)
