"""What `diagnose` finds, as numbers and as one picture."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from recbole_damf.digits import decimals_for
from recbole_damf.io.pictures import BLUE, GREY, ORANGE, as_png


@dataclass(frozen=True)
class Estimate:
    """A value and the half-width of its 95% interval."""

    value: float
    margin: float

    @property
    def within_chance(self) -> bool:
        return abs(self.value) <= self.margin

    @property
    def decimals(self) -> int:
        """Enough for the printed figures to show whether the interval holds 0."""
        usual = max(2, decimals_for(abs(self.value) + self.margin, 1))
        for decimals in range(usual, usual + 4):
            if round(abs(self.value), decimals) != round(self.margin, decimals):
                return decimals
        return usual

    def __str__(self) -> str:
        return f"{self.value:+.{self.decimals}f} ± {self.margin:.{self.decimals}f}"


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
    # Whether the visible shift could be chance alone.
    within_chance: bool = False
    has_features: bool = False

    def strength_at(self, beta: float) -> Strength:
        return next(strength for strength in self.strengths if strength.beta == beta)

    @property
    def title(self) -> str:
        return self.name + (" (simulated)" if self.simulated and self.name != "simulated" else "")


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
