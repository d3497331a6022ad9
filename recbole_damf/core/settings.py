"""The settings of methods with a loss. Each default stands here once, with its meaning and search range."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from recbole_damf.core.common_settings import CommonSettings, Search
from recbole_damf.data.ratings import TrainingData
from recbole_damf.model.backbone_registry import FACTORS, training_defaults

_RATE_SAMPLED = 0.01
_PENALTY = 1.4
# Labels are noisier than stars, so they need a stronger penalty.
_FOR_LABELS, _FOR_LABELS_WITH_FEATURES = 1.3, 2
# RecBole's names for the settings of its own networks.
STOCK_BACKBONE_SETTINGS = (
    *("n_layers", "mf_embedding_size", "mlp_embedding_size", "mlp_hidden_size"),
    *("dropout_prob", "mf_train", "mlp_train"),
)


class Settings(CommonSettings):
    """Settings of the network and of its training. Subclass this to give a method settings of its own.

    >>> class PullSettings(Settings):
    ...     pull: float = 0.1
    >>> PullSettings(epochs=20).pull
    0.1
    """

    embedding_size: Annotated[int, Search(5, 40, step=5)] = Field(
        None,  # type: ignore[assignment]
        ge=1,
        description="Number of factors per user and item. Unset: 30, or the backbone's own.",
    )
    epochs: int = Field(
        None,  # type: ignore[assignment]
        ge=1,
        description="Passes over the ratings. In the exact form each is one step. Unset: 60, or the backbone's own.",
    )
    reg_weight: Annotated[float | None, Search(2, 150, log=True, per_rating=True)] = Field(
        None,
        ge=0,
        description="Penalty: half of this times the squared weights, the offset aside. Unset: "
        f"{_PENALTY} (sqrt(M / users) + sqrt(M / items)) / M, times the backbone's own factor.",
    )
    learning_rate: float | None = Field(
        None,
        gt=0,
        description=f"Adam's rate. Unset: 0.1 in the exact form, {_RATE_SAMPLED} with mini-batches, "
        "or the backbone's own.",
    )
    train_batch_size: int | None = Field(
        None,
        ge=1,
        description="Unset: the exact form, where the backbone has one. A number: mini-batches of this many "
        "ratings, and as many uniform pairs, over all ranks together.",
    )
    steps_per_epoch: int | None = Field(
        None, ge=1, description="Predictor steps in an epoch. Unset: enough for one pass."
    )
    start_at_mean: bool = Field(True, description="Start the global offset at the mean rating, not at 0.")
    clip_grad_norm: dict[Literal["max_norm", "norm_type"], Annotated[float, Field(gt=0)]] | None = Field(
        None, description="As in RecBole, such as `{max_norm: 5}`. Applied to each optimizer's gradients."
    )
    backbone: str = Field(FACTORS, description="The network: `MF`, `LightGCN`, `NeuMF`, or one that you registered.")
    backbone_settings: dict[str, Any] | None = Field(None, description="Keyword arguments for a backbone of your own.")
    n_layers: int | None = Field(None, ge=0, description="LightGCN: rounds of propagation. Unset: 2.")
    mf_embedding_size: int | None = Field(
        None, ge=1, description="NeuMF: size of the product's embeddings. Unset: `embedding_size`."
    )
    mlp_embedding_size: int | None = Field(
        None, ge=1, description="NeuMF: size of the perceptron's embeddings. Unset: a quarter of `embedding_size`."
    )
    mlp_hidden_size: list[Annotated[int, Field(ge=1)]] | None = Field(
        None, min_length=1, description="NeuMF: sizes of the hidden layers. Unset: `[32, 16]`."
    )
    dropout_prob: float | None = Field(None, ge=0, lt=1, description="NeuMF: dropout rate. Unset: 0.3.")
    mf_train: bool | None = Field(None, description="NeuMF: use the product. Unset: true.")
    mlp_train: bool | None = Field(None, description="NeuMF: use the perceptron. Unset: true.")

    @model_validator(mode="before")
    @classmethod
    def _sizes_follow_the_backbone(cls, values: dict[str, Any]) -> dict[str, Any]:
        usual = training_defaults(str(values.get("backbone", FACTORS)))
        unset = [name for name in ("embedding_size", "epochs") if values.get(name) is None]
        return values | {name: getattr(usual, name) for name in unset}

    @field_validator("backbone")
    @classmethod
    def _backbone_exists(cls, name: str) -> str:
        training_defaults(name)
        return name

    @model_validator(mode="after")
    def _clipping_has_a_limit(self) -> Self:
        if self.clip_grad_norm is not None and "max_norm" not in self.clip_grad_norm:
            raise ValueError("clip_grad_norm needs max_norm, as in {max_norm: 5}")
        return self

    @property
    def backbone_arguments(self) -> dict[str, Any]:
        """The backbone's own settings, as far as they are given."""
        stock = {name: getattr(self, name) for name in STOCK_BACKBONE_SETTINGS}
        return {name: value for name, value in stock.items() if value is not None} | (self.backbone_settings or {})

    @staticmethod
    def factor_penalty(data: TrainingData) -> float:
        """A penalty cuts off singular values. This follows the largest one that noise alone can make."""
        n_ratings = len(data.train)
        noise = (n_ratings / data.n_users) ** 0.5 + (n_ratings / data.n_items) ** 0.5
        return _PENALTY * noise / n_ratings

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        usual, n_ratings = training_defaults(self.backbone), len(data.train)
        batch_size = self.train_batch_size
        if batch_size is None and usual.steps_per_epoch:
            batch_size = -(-n_ratings // usual.steps_per_epoch)
        return super().defaults_for(data) | {
            "reg_weight": usual.penalty_factor * self.factor_penalty(data),
            "learning_rate": min(usual.learning_rate, _RATE_SAMPLED) if batch_size else usual.learning_rate,
            "train_batch_size": batch_size,
            "steps_per_epoch": -(-n_ratings // batch_size) if batch_size else 1,
        }


class LossSettings(Settings):
    """For methods that measure their errors with `Method.errors`, and so work under either loss."""

    loss: Literal["squared", "logistic"] = Field(
        "squared",
        description="`logistic` is the cross-entropy, for ratings of 0 and 1. It predicts probabilities. "
        f"The default penalty is then {_FOR_LABELS} times as large, or {_FOR_LABELS_WITH_FEATURES} with features.",
    )

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        defaults = super().defaults_for(data)
        if self.is_logistic:
            defaults["reg_weight"] *= _FOR_LABELS_WITH_FEATURES if self.uses_a_field_of(data) else _FOR_LABELS
        return defaults
