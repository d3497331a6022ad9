"""BayesMF's settings, and the defaults that follow the log."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from recbole_damf.core.common_settings import CommonSettings, Search
from recbole_damf.data.ratings import TrainingData
from recbole_damf.model.link import Link
from recbole_damf.propensity.estimators import EstimatorName

# The number of factors grows from the first to the second as the log grows from the third to the fourth.
_FEWEST_FACTORS, _MOST_FACTORS, _SMALL_LOG, _LARGE_LOG = 10, 20, 30_000, 300_000
_SWEEPS = 250
# Above this many factors a sweep is so slow that fewer are made.
_FACTORS_WITH_ALL_SWEEPS = 14


class BayesMFSettings(CommonSettings):
    LABEL_LINK: ClassVar[Link] = Link.PROBIT

    embedding_size: Annotated[int, Search(4, 32, step=2)] = Field(
        None,  # type: ignore[assignment]
        ge=1,
        description="Number of factors in each draw. The saved mean of the draws has twice as many. "
        f"Unset: from {_FEWEST_FACTORS} at {_SMALL_LOG:,} ratings to {_MOST_FACTORS} at {_LARGE_LOG:,}; "
        f"{_FEWEST_FACTORS} for labels.",
    )
    history_size: Annotated[int | None, Search(4, 32, step=4)] = Field(
        None,
        ge=0,
        description="Number of columns that sum up what a user chose to rate, and who chose an item. "
        "Unset: twice the default `embedding_size`.",
    )
    epochs: int = Field(
        None,  # type: ignore[assignment]
        ge=1,
        description=f"Gibbs sweeps. Unset: {_SWEEPS}, and fewer where the default `embedding_size` is above "
        f"{_FACTORS_WITH_ALL_SWEEPS}.",
    )
    burn_in: int = Field(20, ge=0, description="Sweeps before the mean of the predictions begins.")
    loss: Literal["squared", "logistic"] | None = Field(
        None,
        description="`logistic` is for ratings of 0 and 1, and predicts probabilities, here by a probit. "
        "Unset: `logistic` if all ratings are 0 or 1.",
    )
    propensity: EstimatorName | None = Field(
        None,
        description="Shift all predictions to the level that these propensities imply. It takes MF_IPS's values, "
        "of which `column` and `naive_bayes` are worth it.",
    )
    propensity_floor: float | None = Field(None, ge=0, le=1, description="As for MF_IPS.")

    @model_validator(mode="before")
    @classmethod
    def _none_means_unset(cls, values: dict[str, Any]) -> dict[str, Any]:
        unset = [name for name in ("embedding_size", "epochs") if values.get(name) is None]
        return {name: value for name, value in values.items() if name not in unset}

    @property
    def uses_mcar(self) -> bool:
        return super().uses_mcar or self.propensity == "naive_bayes"

    @property
    def level_corrections(self) -> dict[str, object]:
        return super().level_corrections | ({"propensity": self.propensity} if self.propensity else {})

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        parts = [data.train, data.valid, data.mcar if self.uses_mcar else None]
        loss = self.loss or ("logistic" if all(part.are_labels for part in parts if part) else "squared")
        # A label says less than a rating, and its sweep costs more.
        size = _FEWEST_FACTORS
        if loss == "squared":
            logs = np.log([_SMALL_LOG, _LARGE_LOG])
            size = round(np.interp(np.log(len(data.train)), logs, [_FEWEST_FACTORS, _MOST_FACTORS]))
        sweeps = round(_SWEEPS * min(1, _FACTORS_WITH_ALL_SWEEPS / size) ** 1.5)
        own = {"embedding_size": size, "history_size": 2 * size, "epochs": sweeps, "loss": loss}
        return super().defaults_for(data) | own
