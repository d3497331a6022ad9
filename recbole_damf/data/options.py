"""The options of reading, simulating and writing a dataset. The command line builds its flags from these."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from recbole_damf.validation import Validated


class Reading(Validated):
    """How to read a table where the table itself cannot say."""

    user_column: str | int | None = Field(None, description="Name or number of the user column.")
    item_column: str | int | None = Field(None, description="Name or number of the item column.")
    rating_column: str | int | None = Field(None, description="Name or number of the rating column.")
    propensity_column: str | int | None = Field(None, description="Name or number of a propensity column.")
    time_column: str | int | None = Field(None, description="Name or number of a column of dates or timestamps.")
    wide: bool = Field(False, description="The table is a matrix: a row for each user and a column for each item.")
    missing_value: str | float | None = Field(None, description="The rating that means 'not rated', such as 0 or 99.")
    skip_bad_rows: bool = Field(False, description="Skip and count the rows that cannot be read.")
    transform: Literal["none", "log"] = Field("none", description="log stores log(1 + value), which suits counts.")
    duplicates: Literal["error", "first", "last", "mean"] = Field(
        "error", description="What to keep of a pair that is rated twice with different values."
    )
    encoding: str | None = Field(None, description="Encoding of a text file with no byte-order mark.")
    sheet: str | None = Field(None, description="Sheet of an xlsx workbook.")


class SideKeys(Validated):
    """Which column of a table of users or items holds the ids, where its values cannot say."""

    items_key: str | int | None = Field(None, description="Name or number of the id column of --items.")
    users_key: str | int | None = Field(None, description="Name or number of the id column of --users.")


class KuaiRec(Validated):
    """How KuaiRec's views become ratings."""

    cap: float = Field(5, gt=0, description="Greatest watch ratio; a video left to loop can reach hundreds.")
    duplicates: Literal["first", "last", "mean"] = Field("mean", description="What to keep of repeated views.")


class KuaiRand(Validated):
    """How KuaiRand's views become labels."""

    label: Literal["is_click", "is_like", "is_follow", "is_comment", "is_forward", "is_hate", "long_view"] = Field(
        "is_click", description="The column that serves as the rating."
    )
    duplicates: Literal["first", "last", "mean"] = Field(
        "first", description="What to keep of repeated views. The mean is no longer a 0/1 label."
    )


class Output(Validated):
    """Where a dataset goes, and how it is split."""

    out: Path = Field(Path("dataset"), description="Folder that holds datasets: RecBole's data_path.")
    seed: int = Field(0, ge=0, description="Seed of the split.")
    split: Literal["random", "time"] = Field(
        "random", description="Hold out random ratings of the log, or the latest ones."
    )
    valid_share: float = Field(0.1, ge=0, lt=0.5, description="Share of the log held out for validation.")
    test_share: float | None = Field(
        None,
        ge=0,
        le=0.5,
        description="Share of the log held out for the test, where there is no uniform sample. "
        "By default the validation share, or 0.1 if that is 0.",
    )
    mcar_share: float = Field(
        0.05, ge=0, lt=1, description="Share of the uniform sample that methods may use; the rest is the test set."
    )
    overwrite: bool = Field(False, description="Replace a dataset of the same name.")
    simulated: bool = Field(False, description="Record that the ratings are simulated, so that reports say so.")


class Simulation(Validated):
    """The size of a simulated study, and how its users choose what to rate."""

    users: int = Field(1000, ge=2, description="Number of users.")
    items: int = Field(300, ge=4, description="Number of items.")
    ratings_per_user: float = Field(25, gt=0, description="Mean number of self-selected ratings per user.")
    uniform_per_user: int = Field(10, ge=1, description="Uniformly drawn ratings per surveyed user.")
    surveyed_share: float = Field(1.0, gt=0, le=1, description="Share of users who give uniform ratings.")
    by_rating: float = Field(
        0.4, ge=-1.5, le=1.5, description="Log-rate of reporting gained per star; negative favours low ones."
    )
    by_popularity: float = Field(
        0.8, ge=0, le=2, description="Spread of the items' log-exposure, which partly follows quality."
    )
    by_taste: float = Field(
        0.8, ge=-4, le=4, description="Log-odds of choosing an item per deviation of expected liking."
    )
    shape: Literal["skewed", "balanced"] = Field("skewed", description="Shape of the true 1-5 ratings.")
    rank: int = Field(4, ge=1, description="Number of latent taste dimensions.")
    noise: float = Field(0.4, ge=0, lt=1, description="Share of a liking's variance that is pure noise.")
    seed: int = Field(0, ge=0, description="Seed of the study and of its split.")

    @model_validator(mode="after")
    def _fits_the_catalogue(self) -> Self:
        if self.ratings_per_user > self.items / 2 or self.uniform_per_user > self.items:
            raise ValueError(
                f"{self.items} items are too few: ratings_per_user may be at most half of them, "
                "and uniform_per_user at most all of them"
            )
        return self
