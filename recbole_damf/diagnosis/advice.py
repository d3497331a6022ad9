"""What `diagnose` says: first what to do, then why. Every verdict is read off the figure printed beside it."""

import textwrap

import numpy as np

from recbole_damf.diagnosis.findings import Findings
from recbole_damf.digits import decimals_for, shown

_WIDTH = 78


def train_command(found: Findings, dataset_flags: str) -> str:
    flags = ["--model=BayesMF", "--choice_weight=0.5"]
    if found.has_features:
        flags.append("--features=true")
    if found.true_shift:
        flags.append("--calibrate=true")
    return f"recbole-damf train {' '.join(flags)} {dataset_flags}"


def as_text(found: Findings, dataset_flags: str) -> str:
    sections = {
        f"What to do with {found.title}": _steps(found, dataset_flags),
        "The log": [_paragraph(_size(found))],
        "What the log shows": [_paragraph(_visible_shift(found))],
        "What the log cannot show": [_paragraph(_hidden_shift(found))],
        "If you use DAMF": [_paragraph(_about_beta(found)), *_strength_table(found)],
    }
    return "\n\n".join("\n".join([heading, *lines]) for heading, lines in sections.items())


def _paragraph(text: str, number: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=f"  {number}", subsequent_indent=" " * (2 + len(number)))


def _steps(found: Findings, dataset_flags: str) -> list[str]:
    model = "Train BayesMF with the dataset's features." if found.has_features else "Train BayesMF."
    first = _paragraph(f"{model} With choice_weight, its lists hold what people would choose and like.", "1. ")
    train = f"       {train_command(found, dataset_flags)}"
    if found.true_shift:
        second = (
            "Calibrate it on the dataset's ratings of random items (the MCAR sample), which corrects what the log "
            "cannot show. This does both:"
        )
        return [first, _paragraph(second, "2. "), train]
    second = "Have about 100 random pairs rated, and calibrate on them. That corrects what the log cannot show."
    return [
        first,
        train,
        _paragraph(second, "2. "),
        f"       recbole-damf survey {dataset_flags} -n 100 --out=survey.csv",
        "       recbole-damf calibrate MODEL_FILE survey.csv --out=calibrated.pth",
    ]


def _size(found: Findings) -> str:
    users, items = len(found.user_shares), len(found.item_shares)
    return (
        f"{found.ratings:,} training ratings by {users:,} users of {items:,} items cover "
        f"{found.ratings / users / items:.2%} of all pairs, and average {shown(found.log_mean, 2)}. "
        f"The most rated tenth of the items has {_top_tenth(found.item_shares):.0%} of the ratings, "
        f"and the busiest tenth of the users gave {_top_tenth(found.user_shares):.0%}."
    )


def _top_tenth(shares: np.ndarray) -> float:
    return float(np.interp(len(shares) / 10, range(len(shares) + 1), [0, *shares]))


def _visible_shift(found: Findings) -> str:
    shift = found.visible_shift
    measured = (
        f"A plain matrix factorisation (MF) scores the items that users chose {shift} (95% interval) against random "
        "items for the same users."
    )
    if found.within_chance:
        return f"{measured} That is within chance, which does not prove the log unbiased."
    # The parts are rounded so that they add up to the whole as it is printed.
    by_taste = round(found.shift_by_taste, shift.decimals) + 0.0
    by_item = round(shift.value, shift.decimals) - by_taste
    return (
        f"{measured} So users tend to rate what they {'like' if shift.value > 0 else 'dislike'}. "
        f"Personal taste makes {by_taste:+.{shift.decimals}f} of it, "
        f"and the items' general standing {by_item:+.{shift.decimals}f}."
    )


def _hidden_shift(found: Findings) -> str:
    limit = (
        "How users would rate the items that they passed over. Users who keep their bad experiences to themselves "
        "can leave the same log as users who have none. Only ratings of random items tell them apart."
    )
    if found.true_shift is None:
        return f"{limit} The dataset has none (no MCAR sample), so the true shift's size and sign are unknown."
    verdict = ", which is within chance" if found.true_shift.within_chance else ""
    return f"{limit} By the MCAR sample, the log's mean minus that of random items is {found.true_shift}{verdict}."


def _about_beta(found: Findings) -> str:
    default = f"Its default beta {_effect(found, found.default_beta)}, whether or not the log is biased."
    if found.auto_beta == 0:
        return f"{default} `beta: auto` finds too little to correct, and gives plain MF."
    return (
        f"{default} `beta: auto` {_effect(found, found.auto_beta)}. That is a guess from the visible shift, "
        "and can be far off. Calibration on random ratings is the safer correction."
    )


def _effect(found: Findings, beta: float) -> str:
    before, after = (found.strength_at(each).mean_prediction for each in (0, beta))
    return f"takes the mean prediction from {shown(before, 2)} to {shown(after, 2)}"


def _strength_table(found: Findings) -> list[str]:
    names = {"MF": 0, "auto": found.auto_beta, "default": found.default_beta}
    lines = ["      beta  mean prediction  typical change from MF"]
    places = decimals_for(max(abs(strength.mean_prediction) for strength in found.strengths), 2)
    for strength in found.strengths:
        note = ", ".join(name for name, beta in names.items() if beta == strength.beta)
        line = (
            f"{strength.beta:>10.3g}{strength.mean_prediction:>17.{places}f}{strength.movement:>24.{places}f}  {note}"
        )
        lines.append(line.rstrip())
    return lines
