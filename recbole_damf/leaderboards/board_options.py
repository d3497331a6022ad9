"""The options of the leaderboard. The command line builds its flags from these."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from recbole_damf.tuning.tuning_options import TuningOptions


class LeaderboardOptions(TuningOptions):
    models: list[str | type | dict[str, Any]] | None = Field(
        None, description="The entries. Unset: the protocol's defaults."
    )
    protocol: Literal["graded", "binary", "lists"] = Field(
        "graded",
        description="Judge predictions of the ratings, of 0/1 labels as recent papers do, or top-ten lists.",
    )
    seeds: int = Field(10, ge=1, description="Runs of each model, with seeds counting up from `seed`.")
    splits: int = Field(
        1, ge=1, description="Above 1: repeat all runs on this many random splits, in place of the dataset's own."
    )
    out: Path | None = Field(
        None, description="Folder for the reports and runs. Unset: leaderboard/DATASET, or DATASET-PROTOCOL."
    )
    tune: bool = Field(False, description="Tune each model that has ranges first.")
    topk: list[Annotated[int, Field(ge=1)]] | None = Field(
        None, min_length=1, description="Cut-offs of ranking metrics. Unset: 5, or 10 for lists."
    )
    threshold: float | None = Field(
        None,
        description="Ratings of at least this are positive. Alone, it adds AUC and binary NDCG and Recall. "
        "The binary protocol takes the dataset's own unless told, or else 3. Lists take any rating above the mean.",
    )
    curves: bool = Field(True, description="Draw DAMF's training curve, and its error against beta.")
