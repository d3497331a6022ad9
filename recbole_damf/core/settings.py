"""The settings that every method has. Each default stands here once, with its meaning and search range."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from recbole_damf.core.losses import LOGISTIC, SQUARED, SquaredLoss
from recbole_damf.data.ratings import TrainingData
from recbole_damf.metrics.catalogue import ERRORS, RANKINGS, canonical
from recbole_damf.validation import Validated


@dataclass(frozen=True)
class Search:
    """The range that `tune` searches for a setting.

    `per_rating` ranges are divided by the number of training ratings. A `strength` cannot be
    chosen on a biased log, so it is searched only on request.
    """

    low: float
    high: float
    log: bool = False
    step: int | None = None
    per_rating: bool = False
    strength: bool = False


@dataclass(frozen=True)
class PerRating:
    """A setting left at None becomes `total` divided by the number of training ratings."""

    total: float


BetaRule = Literal["auto", "mcar"]
_RATE_EXACT, _RATE_SAMPLED = 0.1, 0.01
_PENALTY = 1.4


class Settings(Validated):
    """Settings of the shared factor model and of its training."""

    embedding_size: Annotated[int, Search(5, 40, step=5)] = Field(
        30, ge=1, description="Number of factors per user and item."
    )
    reg_weight: Annotated[float | None, Search(2, 150, log=True, per_rating=True)] = Field(
        None,
        ge=0,
        description="Penalty: half of this times the squared factor and bias tables. Unset: "
        f"{_PENALTY} (sqrt(M / users) + sqrt(M / items)) / M, for M training ratings.",
    )
    learning_rate: float | None = Field(
        None,
        gt=0,
        description=f"Adam's rate. Unset: {_RATE_EXACT} in the exact form, {_RATE_SAMPLED} with mini-batches.",
    )
    epochs: int = Field(60, ge=1, description="Passes over the ratings. In the exact form each is one step.")
    train_batch_size: int | None = Field(
        None,
        ge=1,
        description="Unset: the exact form. A number: mini-batches of this many ratings, and as many "
        "uniform pairs, over all ranks together.",
    )
    steps_per_epoch: int | None = Field(
        None, ge=1, description="Predictor steps in an epoch. Unset: enough for one pass."
    )
    features: bool = Field(False, description="Use the dataset's `.user` and `.item` files.")
    start_at_mean: bool = Field(True, description="Start the global offset at the mean rating, not at 0.")
    clip_predictions: bool = Field(True, description="Keep predictions within the training ratings' range.")
    calibrate: bool = Field(False, description="Correct predictions by a line fitted on the MCAR sample.")
    uniform_mean: float | None = Field(
        None, description="The mean rating of random items, if you know it. Predictions are shifted to this mean."
    )
    refit: bool = Field(False, description="Score as usual, and then save a model trained on the whole log.")
    clip_grad_norm: dict[Literal["max_norm", "norm_type"], Annotated[float, Field(gt=0)]] | None = Field(
        None, description="As in RecBole, such as `{max_norm: 5}`. Applied to each optimizer's gradients."
    )
    log_step: int = Field(5, ge=1, description="Epochs between the losses sent to Lightning's loggers.")
    eval_step: int = Field(20, ge=0, description="Epochs between validations. 0: validate only at the end.")
    stopping_step: int | None = Field(
        None,
        ge=0,
        description="Unset: train every epoch and keep the last model. A number: keep the model with the best "
        "`valid_metric`, and stop after more validations than this without a better one.",
    )
    valid_metric: str = Field(
        "mse", description="What validation measures: any result key, or `weighted_mse` for IPS and DR."
    )
    seed: int = Field(2020, ge=0, lt=2**32, description="Seed of the initial weights and of the batches.")
    tuned_on_mcar: bool = Field(
        False, description="Records that the MCAR sample chose these settings, so that results are marked."
    )

    @field_validator("valid_metric")
    @classmethod
    def _spell_metric(cls, key: str) -> str:
        name, at, k = canonical(key).partition("@")
        if name in RANKINGS and not (k.isdecimal() and int(k) > 0):
            raise ValueError(f"it needs a cut-off, such as {name}@5")
        if name in ERRORS and at:
            raise ValueError(f"{name} takes no cut-off")
        return name + at + k

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.clip_grad_norm is not None and "max_norm" not in self.clip_grad_norm:
            raise ValueError("clip_grad_norm needs max_norm, as in {max_norm: 5}")
        if self.stopping_step is not None and not self.eval_step:
            raise ValueError("stopping_step needs validation during training: set eval_step to 1 or more")
        return self

    @property
    def uses_mcar(self) -> bool:
        """Whether a result with these settings owes anything to the MCAR sample."""
        return self.calibrate or self.tuned_on_mcar or getattr(self, "beta", None) == "mcar"

    @property
    def uses_outside_knowledge(self) -> bool:
        """Whether a result owes anything to a figure that is not in the dataset."""
        return self.uniform_mean is not None

    @property
    def is_logistic(self) -> bool:
        return getattr(self, "loss", None) == "logistic"

    @property
    def loss_function(self) -> SquaredLoss:
        return LOGISTIC if self.is_logistic else SQUARED

    def replace(self, **changes: Any) -> Self:
        return type(self)(**{**self.model_dump(), **changes})

    def resuming(self, stored: dict[str, Any]) -> Self:
        """These settings for a run that goes on from a checkpoint, whose release may have had other defaults."""
        return self

    def for_data(self, data: TrainingData) -> Self:
        """These settings with every default that follows the data filled in."""
        batch_size, n_ratings = self.train_batch_size, len(data.train)
        defaults = {name: rule.total / n_ratings for name, rule in self.annotations(PerRating).items()}
        # The penalty cuts off singular values, and this is how the largest that noise can make grows.
        noise = (n_ratings / data.n_users) ** 0.5 + (n_ratings / data.n_items) ** 0.5
        defaults["reg_weight"] = _PENALTY * noise / n_ratings
        defaults["learning_rate"] = _RATE_SAMPLED if batch_size else _RATE_EXACT
        defaults["steps_per_epoch"] = -(-n_ratings // batch_size) if batch_size else 1
        return self.replace(**{name: value for name, value in defaults.items() if getattr(self, name) is None})

    @classmethod
    def chooses_beta(cls) -> bool:
        """Whether `beta` may be `auto` or `mcar`."""
        return "beta" in cls.model_fields and BetaRule in get_args(cls.model_fields["beta"].annotation)

    @classmethod
    def annotations(cls, kind: type) -> dict[str, Any]:
        fields = cls.model_fields.items()
        return {name: note for name, field in fields for note in field.metadata if isinstance(note, kind)}
