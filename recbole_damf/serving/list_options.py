"""What predictions and lists are asked for with. The command line builds its flags from these options."""

from typing import Annotated, TypedDict

from pydantic import Field

from recbole_damf.io.reading_options import (
    CANDIDATE_FLAGS,
    FEATURE_FLAGS,
    PAIR_FLAGS,
    RATING_FLAGS,
    Reading,
    unused_options,
)
from recbole_damf.validation import warn_of_unused

_FLAGS_BY_TABLE = {
    "pairs": PAIR_FLAGS,
    "ratings": RATING_FLAGS,
    "candidates": CANDIDATE_FLAGS,
    "user_features": FEATURE_FLAGS,
    "item_features": FEATURE_FLAGS,
}


class ListOptions(TypedDict, total=False):
    min_ratings: Annotated[int, Field(0, ge=0, description="List only items with this many training ratings.")]
    choice_weight: Annotated[
        float | None,
        Field(
            None,
            ge=0,
            description="How much it counts that a user would choose an item. 0 ranks by the predicted rating alone. "
            "Unset: as the model was trained.",
        ),
    ]
    explain: Annotated[
        bool,
        Field(
            False,
            description="Say what did most for each row: one of the user's own items, or that it is popular or rising.",
        ),
    ]
    include_rated: Annotated[bool, Field(False, description="Also list items that the user has rated.")]


class ListRequest(ListOptions, total=False):
    k: Annotated[int, Field(10, ge=1, description="Items on each list.")]


class RecommendOptions(ListOptions, Reading, total=False):
    """What the lists should be like, and how to read any tables."""


def warn_of_unused_reading(reading: Reading, **tables: object) -> None:
    used = {flag for name, table in tables.items() if table is not None for flag in _FLAGS_BY_TABLE[name]}
    warn_of_unused(unused_options(reading, used), "That bears on none of the tables that were given.")
