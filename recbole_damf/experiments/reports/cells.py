"""The words and numbers that all formats of the leaderboard share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

Content = dict[str, Any]
Row = dict[str, Any]
MISSING = "-"


@dataclass(frozen=True)
class Table:
    """Plain text cells. The first of each row is its name."""

    header: list[str]
    groups: dict[str, list[list[str]]]


def label(key: str) -> str:
    name, at, k = key.partition("@")
    words = name.removeprefix("graded_").replace("recall", "Recall").split("_")
    return " ".join(word if word in ("binary", "Recall") else word.upper() for word in words) + at + k


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def title(content: Content) -> str:
    dataset = content["dataset"]
    return printable(dataset["name"]) + (
        " (simulated)" if dataset["simulated"] and dataset["name"] != "simulated" else ""
    )


def groups(content: Content) -> dict[str, list[Row]]:
    headings = {False: "Uses only the log", True: "Uses the MCAR sample"}
    grouped = {
        heading: [row for row in content["rows"] if row["uses_mcar"] == key] for key, heading in headings.items()
    }
    return {heading: rows for heading, rows in grouped.items() if rows}


def headline_keys(content: Content) -> list[str]:
    return ["mse", f"graded_ndcg@{content['protocol']['topk'][0]}"]


def metric_families(content: Content) -> list[list[str]]:
    """The graded protocol's keys, then any binarised ones. Together they would not fit a page."""
    keys = content["protocol"]["metrics"]
    return [keys[: keys.index("auc")], keys[keys.index("auc") :]] if "auc" in keys else [keys]


def table(content: Content, scores: Sequence[str], differences: Sequence[str] = (), seconds: bool = True) -> Table:
    reference = printable(content["protocol"]["reference"])
    header = ["Model", *map(label, scores), *(f"{label(key)} vs {reference}" for key in differences)]
    with_spread = len(content["protocol"]["seeds"]) > 1

    def cells(row: Row) -> list[str]:
        found = [_score(row, key, with_spread) for key in scores] + [_difference(row, key) for key in differences]
        if row["status"] != "ok":
            found[0] = "failed"
        timed = row["status"] == "ok" and row["kind"] != "trivial"
        return [printable(row["name"]), *found, *[f"{row['fit_seconds']:.2f}" if timed else MISSING] * seconds]

    return Table(
        header + ["Fit (s)"] * seconds, {name: list(map(cells, rows)) for name, rows in groups(content).items()}
    )


def _score(row: Row, key: str, with_spread: bool) -> str:
    if key not in row["mean"]:
        return MISSING
    return f"{row['mean'][key]:.3f}" + (f" ± {row['std'][key]:.3f}" if with_spread else "")


def _difference(row: Row, key: str) -> str:
    found = row["difference"].get(key)
    return "{mean:+.3f} [{low:+.3f}, {high:+.3f}]".format(**found) if found else MISSING


def summary(content: Content) -> str:
    dataset, seeds = content["dataset"], len(content["protocol"]["seeds"])
    kind = "uniformly sampled" if dataset["uniform_test"] else "self-selected"
    spread = f"Mean ± standard deviation over {seeds} seeds on one split" if seeds > 1 else "One seed"
    simulated = "simulated, " if dataset["simulated"] else ""
    return f"{spread}, tested on {dataset['counts']['test']:,} {simulated}{kind} ratings."


def warnings(content: Content) -> list[str]:
    notes = [f"{printable(row['name'])}: {printable(row['error'])}" for row in content["rows"] if "error" in row]
    if not content["dataset"]["uniform_test"]:
        notes.append("The test set is as biased as the log, so a debiased model looks worse here than it is.")
    return notes


def protocol(content: Content) -> list[str]:
    chosen = content["protocol"]
    notes = [
        "NDCG and Recall are graded, and rank each user's rated test items.",
        f"Brackets hold the 95% paired bootstrap interval over test users ({chosen['resamples']:,} resamples).",
    ]
    if chosen["tune"]:
        where = "the MCAR sample" if chosen["objective"] == "mcar" else "validation ratings"
        beta = "included" if chosen["tune_strength"] or chosen["objective"] == "mcar" else "left alone"
        notes.append(f"Our methods were tuned on {where}, {chosen['trials']} trials each, beta {beta}.")
    else:
        notes.append("No model was tuned in this run.")
    if any(row["kind"] == "stock" for row in content["rows"]):
        notes.append("RecBole's own models are not tuned, take each logged rating as a click, and only rank.")
    if chosen["threshold"] is not None:
        notes.append(
            f"Binary metrics count ratings of {chosen['threshold']:g} or more as positive. Users with no "
            "positive test item are left out of them, and AUC also leaves out users with no negative one."
        )
    return notes
