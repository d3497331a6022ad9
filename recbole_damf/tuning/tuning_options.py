"""The options of tuning. The command line builds its flags from these."""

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


Span = Range | Annotated[list[Any], Field(min_length=1)]


class TuningOptions(Validated):
    trials: int = Field(20, ge=1, description="Trials in a study, counting those already done.")
    objective: Literal["valid", "mcar"] = Field(
        "valid", description="Minimise the error on validation ratings, or on the MCAR sample (marked as such)."
    )
    tune_strength: bool = Field(
        False, description="Search beta on validation ratings too, as the paper does. It favours beta near 0."
    )
    search: dict[str, Span] = Field(
        {}, description="Ranges or lists of choices by setting, in place of the declared ones."
    )
