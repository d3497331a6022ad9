"""The sentences that all formats of the leaderboard share: who leads, the warnings and the conventions."""

from recbole_damf.leaderboards.content import Content, Difference, Lead, Published, Row
from recbole_damf.leaderboards.protocols import protocol_of
from recbole_damf.leaderboards.reports.cells import decimals_of, label, printable, row_named


def summary(content: Content) -> str:
    dataset, protocol = content["dataset"], content["protocol"]
    n_seeds, n_splits = len(protocol["seeds"]), protocol["splits"]
    seeds = f"{n_seeds} seeds" if n_seeds > 1 else "one seed"
    if n_splits > 1:
        runs = f"Mean ± standard deviation over {seeds} on each of {n_splits} random splits"
    elif n_seeds > 1:
        runs = f"Mean ± standard deviation over {seeds} on one split"
    else:
        runs = "One seed"
    kind = "uniformly sampled" if dataset["uniform_test"] else "self-selected"
    simulated = "simulated, " if dataset["simulated"] else ""
    return f"{runs}, tested on {dataset['counts']['test']:,} {simulated}{kind} ratings."


def labelling(content: Content) -> list[str]:
    return protocol_of(content).labelling(content["protocol"]["threshold"])


def leaders(content: Content) -> list[str]:
    log_only, overall = (content["leaders"].get(scope) for scope in ("log_only", "overall"))
    sentences = []
    if log_only:
        sentences.append(f"Using only the log, {_lead(content, log_only)}")
    if overall and log_only and overall["name"] == log_only["name"]:
        if len(content["rows"]) > sum(map(_uses_only_the_log, content["rows"])):
            sentences.append("No row that uses more than the log does better.")
    elif overall:
        sentences.append(f"Overall, {_lead(content, overall)}")
    return sentences


def _uses_only_the_log(row: Row) -> bool:
    return not (row["uses_mcar"] or row["uses_features"] or row["uses_outside_knowledge"])


def _lead(content: Content, lead: Lead) -> str:
    key, reference = lead["metric"], content["protocol"]["reference"]
    row = row_named(content, lead["name"])
    margins = {lead["runner_up"]: lead["difference"]}
    if key in row["difference"]:
        margins[reference] = row["difference"][key]
    places = decimals_of(row, key)
    ahead = [
        f"{abs(margin['mean']):.{places}f} ahead of {name}{_if_by_chance(margin)}" for name, margin in margins.items()
    ]
    return printable(f"{row['name']} leads with {label(key)} {row['mean'][key]:.{places}f}: {', and '.join(ahead)}.")


def _if_by_chance(margin: Difference) -> str:
    return ", which is within chance" if margin["low"] <= 0 <= margin["high"] else ""


def warnings(content: Content) -> list[str]:
    dataset, protocol = content["dataset"], content["protocol"]
    notes = [f"{printable(row['name'])}: {printable(row['error'])}" for row in content["rows"] if "error" in row]
    notes += filter(None, [protocol_of(content).caveat(content)])

    unknown = dataset["without_training"]
    if unknown["ratings"]:
        counted = [_count(unknown[f"{side}s"], side) for side in ("user", "item") if unknown[f"{side}s"]]
        where = " of the first split" if protocol["splits"] > 1 else ""
        notes.append(
            f"The test set{where} has {' and '.join(counted)} with no training rating, "
            f"in {unknown['ratings']:,} of its {dataset['counts']['test']:,} ratings."
        )

    labels_by_reason: dict[str, list[str]] = {}
    for key, reason in protocol["left_out"].items():
        labels_by_reason.setdefault(reason, []).append(label(key))
    for reason, labels in labels_by_reason.items():
        notes.append(f"Left out for this test set, because {reason}: {', '.join(labels)}.")
    return notes


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def protocol(content: Content) -> list[str]:
    chosen, rows = content["protocol"], content["rows"]
    notes = protocol_of(content).conventions(chosen["threshold"])
    repeated = content["dataset"]["test_pairs_in_log"]
    if repeated and "mse_unseen" in chosen["metrics"]:
        where = " in the first split" if chosen["splits"] > 1 else ""
        notes.append(f"MSE unseen leaves out the test pairs that are also in the log: {repeated:,}{where}.")
    notes.append(
        f"Brackets hold the 95% paired bootstrap interval over test users ({chosen['resamples']:,} resamples). "
        "A lead is within chance if its interval holds 0."
    )
    if chosen["tune"]:
        where = "the MCAR sample" if chosen["objective"] == "mcar" else "validation ratings"
        beta = "included" if chosen["tune_strength"] or chosen["objective"] == "mcar" else "left alone"
        tuned = ", ".join(printable(row["name"]) for row in rows if row["tuned"]) or "no row"
        notes.append(f"Tuned on {where}, {chosen['trials']} trials each, beta {beta}: {tuned}.")
        if untuned := [printable(row["name"]) for row in rows if row["kind"] != "trivial" and not row["tuned"]]:
            notes.append(f"Not tuned, as they have no ranges to search: {', '.join(untuned)}.")
    else:
        notes.append("No model was tuned in this run.")
    if any(row["kind"] == "stock" for row in rows):
        notes.append(protocol_of(content).about_stock_models)
    if any(row["uses_outside_knowledge"] for row in rows):
        notes.append("Outside knowledge is a figure that the user gave and the dataset does not hold: uniform_mean.")
    return notes


def published(quotes: Published) -> str:
    return f"These figures for {quotes['dataset']} are quoted, and were not rerun. {quotes['note']}"
