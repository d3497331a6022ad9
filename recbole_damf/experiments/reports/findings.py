"""What `diagnose` finds, in plain words and in one picture."""

import textwrap
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from recbole_damf.experiments.reports.drawing import BLUE, GREY, ORANGE, as_png


@dataclass(frozen=True)
class Estimate:
    """A value and the half-width of its 95% interval."""

    value: float
    margin: float

    def __str__(self) -> str:
        return f"{self.value:+.2f} ± {self.margin:.2f}"


@dataclass(frozen=True)
class Strength:
    """DAMF's mean prediction over all pairs at this beta, and its root mean square distance from MF."""

    beta: float
    mean_prediction: float
    movement: float


@dataclass(frozen=True)
class Findings:
    name: str
    simulated: bool
    ratings: int
    log_mean: float
    # The share of all ratings that the busiest 1, 2, ... items or users hold.
    item_shares: np.ndarray
    user_shares: np.ndarray
    visible_shift: Estimate
    shift_by_taste: float
    true_shift: Estimate | None
    auto_beta: float
    default_beta: float
    strengths: list[Strength]

    @property
    def title(self) -> str:
        return self.name + (" (simulated)" if self.simulated and self.name != "simulated" else "")


def _top_tenth(shares: np.ndarray) -> float:
    return float(np.interp(len(shares) / 10, range(len(shares) + 1), [0, *shares]))


def as_text(found: Findings) -> str:
    users, items, shift = len(found.user_shares), len(found.item_shares), found.visible_shift
    if abs(shift.value) <= shift.margin:
        reading = "That is within chance: the log shows no sign of selection bias, though it could hide some."
    else:
        reading = (
            f"Users tend to rate what they {'like' if shift.value > 0 else 'dislike'}; {found.shift_by_taste:+.2f} "
            "of this is personal taste, and the rest is the choice of items. The true shift is often larger."
        )
    truth = "There is no MCAR sample, so the true shift is unknown. A few hundred random ratings would show it."
    if found.true_shift:
        truth = f"The log's mean rating minus that of random items is {found.true_shift} (uses the MCAR sample)."
    sections = {
        f"{found.title}": f"{found.ratings:,} training ratings by {users:,} users of {items:,} items cover "
        f"{found.ratings / users / items:.2%} of all pairs, and average {found.log_mean:.2f}.",
        "Concentration": f"The most rated tenth of the items has {_top_tenth(found.item_shares):.0%} of the "
        f"ratings, and the busiest tenth of the users gave {_top_tenth(found.user_shares):.0%}.",
        "Visible shift": f"A plain MF scores the items that users chose {shift} (95%) against random items for "
        f"the same users. {reading}",
        "True shift": truth,
    }
    lines = [
        f"{name}\n{textwrap.fill(text, 78, initial_indent='  ', subsequent_indent='  ')}"
        for name, text in sections.items()
    ]
    lines += ["How far DAMF's predictions move", "      beta  mean prediction  typical change from MF"]
    for strength in found.strengths:
        labels = ((0, "MF"), (found.auto_beta, "auto"), (found.default_beta, "default"))
        note = ", ".join(label for beta, label in labels if beta == strength.beta)
        lines.append(
            f"{strength.beta:>10.3g}{strength.mean_prediction:>17.2f}{strength.movement:>24.2f}  {note}".rstrip()
        )
    return "\n".join(lines)


def as_picture(found: Findings) -> bytes:
    def draw(figure: Figure) -> None:
        crowding, shifts, moves = figure.subplots(1, 3)
        figure.suptitle(f"Selection bias in {found.title}")
        for name, shares, colour in (("Items", found.item_shares, BLUE), ("Users", found.user_shares, ORANGE)):
            crowding.plot(np.linspace(0, 1, len(shares) + 1), np.append(0, shares), color=colour, label=name)
        crowding.plot([0, 1], [0, 1], ":", color=GREY, label="Even")
        crowding.set(title="Concentration", xlabel="Busiest share of items or users", ylabel="Share of ratings")
        crowding.legend(loc="lower right")

        estimates = {"Visible\n(log only)": found.visible_shift, "True\n(MCAR sample)": found.true_shift}
        for (name, estimate), colour in zip(estimates.items(), (BLUE, ORANGE), strict=True):
            if estimate:
                shifts.bar(name, estimate.value, 0.5, yerr=estimate.margin, capsize=5, color=colour)
        shifts.axhline(0, color=GREY, linewidth=1)
        shifts.set(title="Shift, with 95% interval", ylabel="Chosen minus random items")
        shifts.set_xlim(-0.7, 1.7 if found.true_shift else 0.7)

        means = {strength.beta: strength.mean_prediction for strength in found.strengths}
        moves.plot(list(means), list(means.values()), "o-", color=BLUE)
        moves.plot(found.auto_beta, means[found.auto_beta], "*", color="black", markersize=13, label="beta: auto")
        if found.true_shift:
            moves.axhline(found.log_mean - found.true_shift.value, color=ORANGE, label="MCAR sample's mean")
        moves.set(title="DAMF's predictions", xlabel="beta", ylabel="Mean over all pairs")
        moves.legend()

    return as_png(draw, 11, 3.8)
