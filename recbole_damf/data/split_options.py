"""The options of a split. They stand apart from `splits`, so that `--help` does not import NumPy."""

from datetime import date
from typing import Annotated, Literal, TypedDict

from pydantic import Field

USUAL_SHARE = 0.1


class SplitOptions(TypedDict, total=False):
    """How a log and a uniform sample are split."""

    seed: Annotated[int, Field(0, ge=0, description="Seed of the split.")]
    split: Annotated[
        Literal["random", "time", "last"],
        Field("random", description="Hold out random ratings of the log, the latest ones, or each user's last two."),
    ]
    split_at: Annotated[
        str | date | float | None,
        Field(
            None, description="Test on all ratings from this date on, such as 2024-01-31, and validate just before it."
        ),
    ]
    valid_share: Annotated[
        float, Field(USUAL_SHARE, ge=0, lt=0.5, description="Share of the log held out for validation.")
    ]
    test_share: Annotated[
        float | None,
        Field(
            None,
            ge=0,
            le=0.5,
            description="Share of the log held out for the test, where there is no uniform sample. "
            "By default the validation share, or 0.1 if that is 0.",
        ),
    ]
    mcar_share: Annotated[
        float,
        Field(
            0.05, ge=0, lt=1, description="Share of the uniform sample that methods may use; the rest is the test set."
        ),
    ]


def is_by_time(options: SplitOptions) -> bool:
    return options["split"] != "random" or options["split_at"] is not None
