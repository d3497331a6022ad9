"""The leaderboard and one list, on a simulated film club. It downloads nothing and writes nothing."""

import numpy as np

from recbole_damf.data.ratings import TrainingData
from recbole_damf.datasets.film_club import FILM_CLUB, FILMS, FilmClub
from recbole_damf.datasets.simulation import study_of
from recbole_damf.leaderboards.board import run_board
from recbole_damf.leaderboards.board_options import LeaderboardOptions
from recbole_damf.leaderboards.entries import Spec
from recbole_damf.methods.bayes_mf.method import BayesMF
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.serving.ranking import best_items
from recbole_damf.training.fit import fit
from recbole_damf.training.run_options import Run

_MODELS: list[Spec] = ["MF", "BayesMF", "DAMF", "AllRank", "MF_IPS", "MF_DR", "BayesMF:calibrate=true"]
_NEXT = """To do the same on Coat, a real study (CC BY-NC 4.0):
  recbole-damf convert coat --download
  recbole-damf leaderboard --dataset=coat"""
_MEMBER, _FAVOURITES, _LIST_LENGTH = 0, 3, 5


def demo() -> str:
    study = study_of(FilmClub(FILM_CLUB))
    data = study.training
    story = (
        f"A simulated film club: {data.n_users:,} members chose which of {data.n_items} films to rate.\n"
        f"Their {len(data.train):,} ratings average {data.train.values.mean():.2f} stars; "
        f"to random films they give {study.test.values.mean():.2f}.\n"
        f"A few ratings of random films, the MCAR sample, are set aside for the models that can use them."
    )
    board = run_board(study, LeaderboardOptions(models=_MODELS, seeds=1, curves=False), {}, None)
    return f"{story}\n{board}\n\n{_NEXT}\n\n{_one_list(data)}"


def _one_list(data: TrainingData) -> str:
    predictor = fit(BayesMF, data, BayesMF.Settings(choice_weight=0.5), Run()).predictor
    rated = RatedItems.of(data.train, [data.valid] if data.valid else [], data.n_users, data.n_items)
    (picks,) = best_items(predictor, np.array([_MEMBER]), _LIST_LENGTH, np.ones(data.n_items, dtype=bool), rated, None)
    own = data.train[data.train.users == _MEMBER]
    favourites = own.items[np.argsort(-own.values, kind="stable")[:_FAVOURITES]]
    labels = [f"{title} ({genre})" for title, genre in FILMS]
    lines = ["One member's favourite films:", *(f"  {labels[item]}" for item in favourites), "BayesMF recommends:"]
    lines += [f"  {rank}. {labels[item]}" for rank, item in zip(picks.ranks, picks.items, strict=True)]
    return "\n".join(lines)
