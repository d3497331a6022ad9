"""Writes examples/films and the picture of selection bias from the simulated film club: python docs/make_examples.py"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import recbole_damf
from recbole_damf.datasets.film_club import FILM_CLUB, FILMS, FilmClub
from recbole_damf.io.pictures import BLUE, ORANGE, as_png

DOCS = Path(__file__).parent
FOLDER = DOCS.parent / "examples/films"
STARS = np.arange(1, 6)
# A newcomer who loves horror films and dislikes romances.
NEWCOMER = {
    "Trapped in Crowmoor Hall": 5,
    "The Ghost of Wormwood Manor": 5,
    "The Ghost of Crowmoor Hall": 4,
    "A Kiss in Lisbon": 1,
}


def write_tables(world: FilmClub, log: recbole_damf.Ratings) -> None:
    """Ids count from 1. The answers are those to the pairs that `survey` draws by default."""
    catalogue = pd.DataFrame(FILMS, columns=["title", "genre"], index=pd.RangeIndex(1, FILM_CLUB["items"] + 1))
    catalogue.to_csv(FOLDER / "films.csv", index_label="film")
    ratings = pd.DataFrame({"member": log.users + 1, "film": log.items + 1, "stars": log.values.astype(int)})
    ratings.to_csv(FOLDER / "ratings.csv", index=False)
    later = world.draw_log(np.random.default_rng(1))
    later = later[~later.is_among([log])][::20]
    this_week = pd.DataFrame({"member": later.users + 1, "film": later.items + 1, "stars": later.values.astype(int)})
    this_week.to_csv(FOLDER / "this_week.csv", index=False)
    ids = dict(zip(catalogue["title"], catalogue.index, strict=True))
    newcomer = pd.DataFrame({"film": [ids[title] for title in NEWCOMER], "stars": NEWCOMER.values()})
    newcomer.to_csv(FOLDER / "newcomer.csv", index=False)
    with tempfile.TemporaryDirectory() as out:
        recbole_damf.convert_table(FOLDER / "ratings.csv", "films", items=FOLDER / "films.csv", out=out)
        pairs = recbole_damf.survey("films", data_path=out).pairs
    users, items = pairs[["user_id", "item_id"]].to_numpy(int).T - 1
    pairs.assign(rating=world.rating(users, items).astype(int)).to_csv(FOLDER / "answers.csv", index=False)


def draw_bias(figure: Figure, everything: np.ndarray, logged: np.ndarray) -> None:
    panels = figure.subplots(1, 2, sharey=True)
    sides = (
        ("What members would say\nof every film", everything, ORANGE),
        ("What the log holds:\nthe films that they chose", logged, BLUE),
    )
    for panel, (title, values, colour) in zip(panels, sides, strict=True):
        panel.bar(STARS, [100 * np.mean(values == star) for star in STARS], color=colour)
        panel.set(title=title, xlabel=f"Stars (mean {values.mean():.1f})", xticks=STARS)
        panel.grid(axis="x", visible=False)
    panels[0].set_ylabel("% of ratings (simulated)")


if __name__ == "__main__":
    world = FilmClub(FILM_CLUB)
    log, _ = world.draw()
    write_tables(world, log)
    everything = world.rating(*np.indices((FILM_CLUB["users"], FILM_CLUB["items"])).reshape(2, -1))
    picture = as_png(lambda figure: draw_bias(figure, everything, log.values), 6, 2.3)
    (DOCS / "pictures/selection-bias.png").write_bytes(picture)
