"""The settings that every model has, however it is trained."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeVar, get_args

from pydantic import Field, field_validator, model_validator

from recbole_damf.core.losses import LOGISTIC, SQUARED, SquaredLoss
from recbole_damf.data.ratings import TrainingData
from recbole_damf.metrics.catalogue import ERRORS, RANKINGS, canonical
from recbole_damf.model.link import Link
from recbole_damf.validation import Validated


@dataclass(frozen=True)
class Search:
    """The range that `tune` searches for a setting.

    >>> class PullSettings(Settings):
    ...     pull: Annotated[float, Search(0.01, 1, log=True)] = 0.1

    Args:
        low: The smallest value.
        high: The largest value.
        log: Search on a logarithmic scale.
        step: The distance between whole values.
        per_rating: Divide the range by the number of training ratings.
        strength: The setting cannot be chosen on a biased log, so it is searched only on request.
    """

    low: float
    high: float
    log: bool = False
    step: int | None = None
    per_rating: bool = False
    strength: bool = False


Note = TypeVar("Note")
BetaRule = Literal["auto", "mcar"]


class CommonSettings(Validated):
    """What is predicted, and how training is watched."""

    # How a score becomes a probability under `loss: logistic`.
    LABEL_LINK: ClassVar[Link] = Link.LOGIT

    # Each family of models gives these two its own default.
    embedding_size: int = 1
    epochs: int = 1
    features: bool = Field(False, description="Use the dataset's `.user` and `.item` files.")
    ignored_features: list[str] | None = Field(
        None,
        description="Fields that predictions make no use of, such as `[item.price, user.age]`. "
        "Unset: those that explain the ratings no better than chance. `[]` uses every field.",
    )
    choice_weight: float = Field(
        0.0,
        ge=0,
        description="Above 0, the fit also learns what users choose, and lists are ranked by `log P(likes) + "
        "choice_weight x log P(chooses)`. Use 0.5 for lists that people will see. Predicted ratings do not change.",
    )
    choice_time: bool = Field(True, description="Let the choice model follow the ratings' times, if they have any.")
    calibrate: bool = Field(False, description="Correct predictions by a line fitted on the MCAR sample.")
    uniform_mean: float | None = Field(
        None,
        description="The mean rating of random items, if you know it. Predictions are shifted to this mean, and "
        "the result is marked as using outside knowledge.",
    )
    clip_predictions: bool = Field(True, description="Keep predictions within the training ratings' range.")
    refit: bool = Field(False, description="Score as usual, and then save a model trained on the whole log.")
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
    seed: int = Field(2020, ge=0, lt=2**32, description="Seed of the initial weights and of every random draw.")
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
    def _can_stop_early(self) -> Self:
        if self.stopping_step is not None and not self.eval_step:
            raise ValueError("stopping_step needs validation during training: set eval_step to 1 or more")
        return self

    @property
    def uses_mcar(self) -> bool:
        """Whether a result with these settings owes anything to the MCAR sample."""
        return self.calibrate or self.tuned_on_mcar or self.beta_rule == "mcar"

    @property
    def beta_rule(self) -> str | None:
        """`auto` or `mcar`, where `beta` is still to be chosen."""
        beta = getattr(self, "beta", None)
        return beta if isinstance(beta, str) else None

    @property
    def uses_outside_knowledge(self) -> bool:
        """Whether a result owes anything to a figure that is not in the dataset."""
        return self.uniform_mean is not None

    @property
    def level_corrections(self) -> dict[str, object]:
        """The settings in use that move the trained model's predictions away from the log."""
        corrections = {"calibrate": self.calibrate or None, "uniform_mean": self.uniform_mean}
        return {name: value for name, value in corrections.items() if value is not None}

    @property
    def is_logistic(self) -> bool:
        return getattr(self, "loss", None) == "logistic"

    @property
    def loss_function(self) -> SquaredLoss:
        return LOGISTIC if self.is_logistic else SQUARED

    def replace(self, **changes: object) -> Self:
        return type(self)(**{**self.model_dump(), **changes})

    def for_data(self, data: TrainingData) -> Self:
        """These settings with every default that follows the data filled in."""
        return self._filled(self.defaults_for(data))

    def defaults_for(self, data: TrainingData) -> dict[str, Any]:
        """What the settings that are left at None become."""
        return {"ignored_features": []} if self.features else {}

    def uses_a_field_of(self, data: TrainingData) -> bool:
        return self.features and not (self.ignored_features and data.field_names <= set(self.ignored_features))

    def resuming(self, stored: dict[str, Any], data: TrainingData) -> Self:
        """These settings for a run that goes on from earlier weights, whose defaults may have been others."""
        kept = (self.defaults_for(data).keys() & stored.keys()) - {"epochs"}
        return self._filled({name: stored[name] for name in kept})

    def _filled(self, defaults: dict[str, Any]) -> Self:
        return self.replace(**{name: value for name, value in defaults.items() if getattr(self, name) is None})

    @classmethod
    def chooses_beta(cls) -> bool:
        """Whether `beta` may be `auto` or `mcar`."""
        return "beta" in cls.model_fields and BetaRule in get_args(cls.model_fields["beta"].annotation)

    @classmethod
    def annotations(cls, kind: type[Note]) -> dict[str, Note]:
        """The note of this kind on each setting that has one."""
        fields = cls.model_fields.items()
        return {name: note for name, field in fields for note in field.metadata if isinstance(note, kind)}
