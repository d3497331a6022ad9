"""The tables that all formats of the leaderboard share, as cells of plain text."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from recbole_damf.digits import decimals_for
from recbole_damf.leaderboards.content import Content, Row
from recbole_damf.leaderboards.protocols import protocol_of
from recbole_damf.metrics.catalogue import is_error, is_lower_better

MISSING = "-"

_ACRONYMS = ("mse", "rmse", "mae", "auc", "ndcg", "f1")


@dataclass(frozen=True)
class Table:
    """Rows of cells under their groups' headings. The first cell of each row is its name.

    `best` holds the row's name and the column's number for each score that leads its group.
    """

    header: list[str]
    groups: dict[str, list[list[str]]]
    best: set[tuple[str, int]] = field(default_factory=set)


def label(key: str) -> str:
    """`binary_ndcg@5` becomes `binary NDCG@5`."""
    name, at, k = key.partition("@")
    words = name.removeprefix("graded_").replace("recall", "Recall").split("_")
    return " ".join(word.upper() if word in _ACRONYMS else word for word in words) + at + k


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def title(content: Content) -> str:
    dataset = content["dataset"]
    text = printable(dataset["name"])
    if dataset["simulated"] and dataset["name"] != "simulated":
        text += " (simulated)"
    return protocol_of(content).named(text, "{}, {} protocol")


def heading_of(row: Row) -> str:
    marks = {
        "the MCAR sample": row["uses_mcar"],
        "features": row["uses_features"],
        "outside knowledge": row["uses_outside_knowledge"],
    }
    used = [words for words, applies in marks.items() if applies]
    return f"Uses {' and '.join(used)}" if used else "Uses only the log"


def groups(content: Content) -> dict[str, list[Row]]:
    grouped: dict[str, list[Row]] = {}
    for row in content["rows"]:
        grouped.setdefault(heading_of(row), []).append(row)
    return grouped


def row_named(content: Content, name: str) -> Row:
    return next(row for row in content["rows"] if row["name"] == name)


def metric_families(content: Content) -> list[list[str]]:
    """The metrics of each table. Together they would not fit a page."""
    keys, headline = content["protocol"]["metrics"], content["protocol"]["headline"]
    if not content["dataset"]["test_pairs_in_log"]:
        # It would only repeat the MSE.
        keys = [key for key in keys if key != "mse_unseen"]
    return protocol_of(content).families(keys, headline[0])


def table(content: Content, scores: Sequence[str], differences: Sequence[str] = (), seconds: bool = True) -> Table:
    protocol = content["protocol"]
    reference = printable(protocol["reference"])
    header = ["Model", *map(label, scores), *(f"{label(key)} vs {reference}" for key in differences)]
    with_spread = len(protocol["seeds"]) * protocol["splits"] > 1

    def cells(row: Row) -> list[str]:
        found = [_score(row, key, with_spread) for key in scores] + [_difference(row, key) for key in differences]
        if row["status"] != "ok":
            found[0] = "failed"
        if seconds:
            timed = row["status"] == "ok" and row["kind"] != "trivial"
            found.append(f"{row['fit_seconds']:.2f}" if timed else MISSING)
        return [printable(row["name"]), *found]

    grouped = groups(content)
    best = {
        (printable(name), column)
        for rows in grouped.values()
        for column, key in enumerate(scores, start=1)
        for name in _best(rows, key)
    }
    if seconds:
        header.append("Fit (s)")
    return Table(header, {heading: [cells(row) for row in rows] for heading, rows in grouped.items()}, best)


def published_table(content: Content) -> Table | None:
    """For each metric, the quoted figure and then ours. The rows are grouped by their source."""
    if not content["published"]:
        return None
    quotes = content["published"]["rows"]
    keys = list(quotes[0]["quoted"])
    header = [
        "Published method",
        "Our row",
        *(f"{label(key)}, {whose}" for key in keys for whose in ("quoted", "ours")),
    ]
    grouped: dict[str, list[list[str]]] = {}
    for quote in quotes:
        ours = row_named(content, quote["ours"]) if quote["ours"] else None
        cells = [quote["name"], printable(quote["ours"] or MISSING)]
        for key in keys:
            cells += [f"{quote['quoted'][key]:.3f}", _score(ours, key, with_spread=False) if ours else MISSING]
        grouped.setdefault(f"Quoted from {quote['source']}", []).append(cells)
    return Table(header, grouped)


def decimals_of(row: Row, key: str) -> int:
    return decimals_for(row["mean"][key], 3) if is_error(key) else 3


def _best(rows: Sequence[Row], key: str) -> list[str]:
    """The names of the rows that lead, as far as the printed digits tell."""
    shown = {row["name"]: round(row["mean"][key], decimals_of(row, key)) for row in rows if key in row["mean"]}
    if len(shown) < 2:
        return []
    best = min(shown.values()) if is_lower_better(key) else max(shown.values())
    return [name for name, value in shown.items() if value == best]


def _score(row: Row, key: str, with_spread: bool) -> str:
    if key not in row["mean"]:
        return MISSING
    places = decimals_of(row, key)
    return f"{row['mean'][key]:.{places}f}" + (f" ± {row['std'][key]:.{places}f}" if with_spread else "")


def _difference(row: Row, key: str) -> str:
    found = row["difference"].get(key)
    if not found:
        return MISSING
    return "{mean:+.{n}f} [{low:+.{n}f}, {high:+.{n}f}]".format(**found, n=decimals_of(row, key))
