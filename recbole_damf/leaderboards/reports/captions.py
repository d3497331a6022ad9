"""The sentences that all formats of the leaderboard share: who leads, the warnings and the conventions."""

import numpy as np

from recbole_damf.leaderboards.content import Content, Difference, Lead, Published, Row
from recbole_damf.leaderboards.reports.cells import decimals_of, is_binary, label, printable, row_named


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


def positives(threshold: float) -> str:
    """`of 3 or more`, or `above 2` for a threshold that is the next number after 2 in single precision."""
    rounded = f"{threshold:g}"
    if np.float32(threshold) == np.nextafter(np.float32(rounded), np.float32(np.inf)):
        return f"above {rounded}"
    return f"of {rounded} or more"


def labelling(content: Content) -> list[str]:
    """Which ratings count as positive, on a board that has positives."""
    threshold = content["protocol"]["threshold"]
    if threshold is not None:
        return [f"Ratings {positives(threshold)} count as positive."]
    return ["The ratings are 0 and 1 as given."] if is_binary(content) else []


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
    if "weighted_mse" in protocol["metrics"]:
        notes.append(
            "The test set is as biased as the log. The weighted errors correct that with the dataset's propensities "
            "(SNIPS), and are as right as those are. On the other metrics, a debiased model looks worse than it is."
        )
    elif not dataset["uniform_test"]:
        notes.append("The test set is as biased as the log, so a debiased model looks worse here than it is.")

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
    notes = _binary_conventions(chosen["threshold"]) if is_binary(content) else _graded_conventions(chosen["threshold"])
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
        notes.append(f"Our methods were tuned on {where}, {chosen['trials']} trials each, beta {beta}.")
    else:
        notes.append("No model was tuned in this run.")
    if any(row["kind"] == "stock" for row in rows):
        click = "positive label" if is_binary(content) else "logged rating"
        notes.append(f"RecBole's own models are not tuned, take each {click} as a click, and only rank.")
    if any(row["uses_outside_knowledge"] for row in rows):
        notes.append("Outside knowledge is a figure that the user gave and the dataset does not hold: uniform_mean.")
    return notes


def _graded_conventions(threshold: float | None) -> list[str]:
    notes = ["NDCG and Recall are graded, and rank each user's rated test items."]
    if threshold is not None:
        notes.append(
            f"Binary metrics count ratings {positives(threshold)} as positive. Users with no "
            "positive test item are left out of them, and AUC also leaves out users with no negative one."
        )
    return notes


def _binary_conventions(threshold: float | None) -> list[str]:
    labels = "The ratings are 0 and 1 as given"
    if threshold is not None:
        labels = f"Ratings {positives(threshold)} are 1 and the rest 0"
    return [
        f"{labels}, in training and in the test. Unless told otherwise, models that have the choice use the "
        "logistic loss and logistic propensities. No model or propensity reads a test label.",
        "NDCG, Recall and F1 rank each user's own test items. A user with no positive has NDCG 1 and Recall 0.",
        "F1 is the harmonic mean of the average precision (hits over k) and the average Recall.",
        "AUC is pooled over all test pairs, so it rewards knowing which users rate highly. NDCG is the telling column.",
        "MSE is that of the predicted probability against the label.",
    ]


def published(quotes: Published) -> str:
    return f"These figures for {quotes['dataset']} are quoted, and were not rerun. {quotes['note']}"
