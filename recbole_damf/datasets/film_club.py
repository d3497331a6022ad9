"""A simulated film club, for the demo and the tutorial. A film's invented title shows its genre."""

from itertools import product

import numpy as np

from recbole_damf.datasets.dataset_options import Simulation
from recbole_damf.datasets.simulation import World

FILM_CLUB = Simulation(
    users=400, items=120, ratings_per_user=20, noise=0.3, by_rating=0.5, by_popularity=0.4, by_taste=1
)
# Each genre has six openings and five endings, which make thirty titles.
_WORDS = {
    "Space": (
        ("Mission to", "Signal from", "Robots of", "Orbiting", "Last Rocket to", "Marooned on"),
        ("Vega Nine", "Planet Orrin", "the Ninth Moon", "Ceres Station", "the Iron Comet"),
    ),
    "Horror": (
        ("The Ghost of", "Screams at", "The Curse of", "Midnight at", "The Thing under", "Trapped in"),
        ("Crowmoor Hall", "Gallow Abbey", "the Bone Mill", "Wormwood Manor", "the Old Crypt"),
    ),
    "Romance": (
        ("A Kiss in", "Love Letters from", "A Wedding in", "Two Hearts in", "Slow Dancing in", "Sweethearts of"),
        ("Lisbon", "Rosebay", "Lilac Lane", "Trieste", "Plum Harbour"),
    ),
    "Western": (
        ("Showdown at", "The Sheriff of", "Stagecoach to", "Outlaws of", "Six Guns for", "Riders of"),
        ("Tin Gulch", "Mule Creek", "Cactus Ridge", "Fort Sorrel", "Buzzard Mesa"),
    ),
}
# The title and genre of each item.
FILMS = [(" ".join(words), genre) for genre, parts in _WORDS.items() for words in product(*parts)]


class FilmClub(World):
    """Each member has one favourite genre."""

    def _draw_tastes(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        one_hot, names = np.eye(len(_WORDS)), list(_WORDS)
        favourites = one_hot[random.integers(len(names), size=self.settings["users"])]
        genres = one_hot[[names.index(genre) for _, genre in FILMS]]
        return (favourites - one_hot.mean()) / one_hot.std(), genres
