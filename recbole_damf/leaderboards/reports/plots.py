"""The leaderboard's pictures, as PNG."""

import re
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from recbole_damf.digits import shown
from recbole_damf.io.pictures import BLUE, GREEN, GREY, ORANGE, PURPLE, as_png
from recbole_damf.leaderboards.content import Content, Curves
from recbole_damf.leaderboards.reports import cells
from recbole_damf.metrics.catalogue import is_lower_better

_LONGEST_NAME = 40
_WITH_WEIGHT = re.compile(r"(.+) \(choice_weight=([\d.]+)\)")
_GROUP_LOOKS = [(BLUE, "o"), (ORANGE, "s"), (GREEN, "D"), (PURPLE, "^"), (GREY, "v")]


def intervals(content: Content) -> bytes | None:
    """Trivial rows would stretch the axes until no interval could be read, so they stay in the tables."""
    rows = [row for row in content["rows"] if row["difference"] and row["kind"] != "trivial"]
    names = [cells.printable(row["name"]) for row in rows]
    names = [name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..." for name in names]
    headings = [cells.heading_of(row) for row in rows]
    looks = dict(zip(cells.groups(content), cycle(_GROUP_LOOKS)))
    keys = content["protocol"]["headline"]

    def draw(figure: Figure) -> None:
        panels = figure.subplots(1, len(keys), sharey=True, squeeze=False)[0]
        for axes, key in zip(panels, keys, strict=True):
            axes.axvline(0, color=GREY, linewidth=1)
            for place, row in enumerate(rows):
                if found := row["difference"].get(key):
                    colour, marker = looks[headings[place]]
                    axes.hlines(place, found["low"], found["high"], color=colour, linewidth=2)
                    axes.plot(found["mean"], place, marker, color=colour)
            axes.set_xlabel(f"{cells.label(key)} ({'left' if is_lower_better(key) else 'right'} is better)")
            axes.locator_params(axis="x", nbins=5)
        panels[0].set_yticks(range(len(rows)), names)
        panels[0].set_ylim(len(rows) - 0.5, -0.5)
        reference = cells.printable(content["protocol"]["reference"])[:_LONGEST_NAME]
        figure.suptitle(f"{cells.title(content)}: difference from {reference}, with 95% intervals")
        shown = list(dict.fromkeys(headings))
        marks = [Line2D([], [], color=looks[heading][0], marker=looks[heading][1]) for heading in shown]
        figure.legend(marks, shown, loc="outside lower center", ncols=3)

    return as_png(draw, 9.5, 1.8 + 0.24 * len(rows)) if rows else None


def hits_against_dislikes(content: Content) -> bytes | None:
    """For a board of lists. Rows whose names differ only in the choice weight share a line."""
    hits, dislikes = content["protocol"]["headline"][0], content["protocol"]["headline"][-1]
    rows = [row for row in content["rows"] if dislikes.startswith("dislikes") and dislikes in row["mean"]]
    lines: dict[str, list[tuple[str, float, float]]] = {}
    for row in rows:
        name = cells.printable(row["name"])[:_LONGEST_NAME]
        model, weight = found.groups() if (found := _WITH_WEIGHT.fullmatch(name)) else ("", name)
        lines.setdefault(model, []).append((weight, row["mean"][dislikes], row["mean"][hits]))

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for (model, points), (colour, marker) in zip(lines.items(), cycle(_GROUP_LOOKS[:-1])):
            names, across, up = zip(*sorted(points), strict=True)
            look: dict[str, Any] = {"color": GREY, "marker": "o", "ls": ""}
            if model:
                look = {"color": colour, "marker": marker, "label": model}
            axes.plot(across, up, **look)
            for name, *place in zip(names, across, up, strict=True):
                offset = (-5, 5) if colour == BLUE and model else (6, -9)
                side = "right" if offset[0] < 0 else "left"
                axes.annotate(name, tuple(place), offset, textcoords="offset points", ha=side, color=look["color"])
        axes.set(xlabel=cells.label(dislikes), ylabel=cells.label(hits))
        axes.margins(x=0.2)
        if any(lines):
            figure.legend(loc="outside lower center", ncols=4)

    return as_png(draw, 7, 4.4) if rows else None


def rating_distributions(content: Content) -> bytes:
    found = content["dataset"]["distributions"]
    test = "Test (uniform)" if content["dataset"]["uniform_test"] else "Test (self-selected)"
    divergence = "infinite" if found["kl_divergence"] is None else f"{found['kl_divergence']:.3f}"

    def draw(figure: Figure) -> None:
        axes, places = figure.subplots(), np.arange(len(found["levels"]))
        for part, name, shift, colour in (("train", "Log", -0.2, BLUE), ("test", test, 0.2, ORANGE)):
            label = f"{name}, mean {shown(found['means'][part], 2)}"
            axes.bar(places + shift, found["shares"][part], 0.4, color=colour, label=label)
        axes.set_xticks(places, found["levels"])
        axes.set(xlabel="Rating", ylabel="Share of ratings", title=f"KL(log || test) = {divergence}")
        figure.legend(loc="outside lower center", ncols=2)

    return as_png(draw, 7, 3.6)


def training_curve(curves: Curves) -> bytes:
    curve = curves["training"]
    lines = {"bound": ("Bound: naive loss + divergence", BLUE), "naive_loss": ("Naive loss", GREY)}

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for key, (name, colour) in (lines | {"test_mse": ("Test MSE", ORANGE)}).items():
            axes.plot(range(1, len(curve[key]) + 1), curve[key], color=colour, label=name)
        axes.set(xlabel="Epoch", ylabel="Squared error on a 1-5 scale")
        figure.legend(loc="outside lower center", ncols=3)

    return as_png(draw, 7, 3.6)


def error_against_beta(curves: Curves) -> bytes:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for key, name, colour in (("valid_mse", "Validation (biased)", BLUE), ("test_mse", "Test", ORANGE)):
            points = [point for point in curves["by_beta"] if key in point]
            axes.plot([point["beta"] for point in points], [point[key] for point in points], "o-", c=colour, label=name)
        axes.set(xlabel="beta (0 is MF)", ylabel="MSE")
        figure.legend(loc="outside lower center", ncols=2)

    return as_png(draw, 7, 3.6)
