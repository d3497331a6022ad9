"""The options of tuning, the leaderboard and surveys. The command line builds its flags from these."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from recbole_damf.validation import Validated


class Range(Validated):
    low: float
    high: float
    log: bool = False
    step: int | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _is_searchable(self) -> Self:
        if self.low > self.high or (self.log and (self.low <= 0 or self.step)):
            raise ValueError("a range needs low <= high, and a log range needs low > 0 and no step")
        return self


class TuningOptions(Validated):
    trials: int = Field(20, ge=1, description="Trials in a study, counting those already done.")
    objective: Literal["valid", "mcar"] = Field(
        "valid", description="Minimise the error on validation ratings, or on the MCAR sample (marked as such)."
    )
    tune_strength: bool = Field(
        False, description="Search beta on validation ratings too, as the paper does. It favours beta near 0."
    )
    search: dict[str, Range] = Field({}, description="Ranges by setting, in place of the declared ones.")


class LeaderboardOptions(TuningOptions):
    models: list[str | dict[str, Any]] | None = Field(None, description="The entries. Unset: the protocol's defaults.")
    protocol: Literal["graded", "binary"] = Field(
        "graded", description="Train and test on the ratings as they are, or on 0/1 labels as recent papers do."
    )
    seeds: int = Field(10, ge=1, description="Runs of each model, with seeds counting up from `seed`.")
    splits: int = Field(
        1, ge=1, description="Above 1: repeat all runs on this many random splits, in place of the dataset's own."
    )
    out: Path | None = Field(
        None, description="Folder for the reports and runs. Unset: leaderboard/DATASET, or DATASET-binary."
    )
    tune: bool = Field(False, description="Tune each of our models first.")
    topk: list[Annotated[int, Field(ge=1)]] = Field([5], min_length=1, description="Cut-offs of ranking metrics.")
    threshold: float | None = Field(
        None,
        description="Ratings of at least this are positive. Alone, it adds AUC and binary NDCG and Recall. "
        "The binary protocol takes 3 unless told.",
    )
    curves: bool = Field(True, description="Draw DAMF's training curve, and its error against beta.")

    @property
    def is_binary(self) -> bool:
        return self.protocol == "binary"


class SurveyOptions(Validated):
    n: int = Field(ge=1)
    seed: int = Field(ge=0)
    out: Path | None
