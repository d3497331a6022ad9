"""The options of simulating, splitting and writing a dataset. The command line builds its flags from these."""

from os import PathLike
from typing import Annotated, Literal, TypedDict

from pydantic import Field

from recbole_damf.data.split_options import SplitOptions
from recbole_damf.io.reading_options import KeptRepeat, Reading, SideOptions
from recbole_damf.validation import Validated

DATA_PATH = "dataset"
KuaiRandLabel = Literal["is_click", "is_like", "is_follow", "is_comment", "is_forward", "is_hate", "long_view"]


class KuaiRec(Validated):
    """How KuaiRec's views become ratings."""

    cap: float = Field(5, gt=0, description="Greatest watch ratio; a video left to loop can reach hundreds.")
    duplicates: KeptRepeat = Field("mean", description="What to keep of repeated views.")

    @property
    def threshold(self) -> float | None:
        """The lowest ratio above 2 in single precision, in which ratings are compared. None if the cap leaves none."""
        return 2 + 2**-22 if self.cap > 2 else None


class KuaiRand(Validated):
    """How KuaiRand's views become labels."""

    label: KuaiRandLabel = Field("is_click", description="The column that serves as the rating.")
    duplicates: KeptRepeat = Field(
        "first", description="What to keep of repeated views. The mean is no longer a 0/1 label."
    )


class Output(SplitOptions, total=False):
    """Where a dataset goes, and how it is split."""

    out: Annotated[
        str | PathLike[str], Field(DATA_PATH, description="Folder that holds datasets: RecBole's data_path.")
    ]
    overwrite: Annotated[bool, Field(False, description="Replace a dataset of the same name.")]
    simulated: Annotated[
        bool, Field(False, description="Record that the ratings are simulated, so that reports say so.")
    ]


class Simulation(TypedDict, total=False):
    """The size of a simulated study, and how its users choose what to rate."""

    users: Annotated[int, Field(1000, ge=2, description="Number of users.")]
    items: Annotated[int, Field(300, ge=4, description="Number of items.")]
    ratings_per_user: Annotated[float, Field(25, gt=0, description="Mean number of self-selected ratings per user.")]
    uniform_per_user: Annotated[int, Field(10, ge=1, description="Uniformly drawn ratings per surveyed user.")]
    surveyed_share: Annotated[float, Field(1.0, gt=0, le=1, description="Share of users who give uniform ratings.")]
    by_rating: Annotated[
        float,
        Field(0.4, ge=-1.5, le=1.5, description="Log-rate of reporting gained per star; negative favours low ones."),
    ]
    by_popularity: Annotated[
        float, Field(0.8, ge=0, le=2, description="Spread of the items' log-exposure, which partly follows quality.")
    ]
    by_taste: Annotated[
        float, Field(0.8, ge=-4, le=4, description="Log-odds of choosing an item per deviation of expected liking.")
    ]
    shape: Annotated[Literal["skewed", "balanced"], Field("skewed", description="Shape of the true 1-5 ratings.")]
    rank: Annotated[int, Field(4, ge=1, description="Number of latent taste dimensions.")]
    noise: Annotated[float, Field(0.4, ge=0, lt=1, description="Share of a liking's variance that is pure noise.")]
    seed: Annotated[int, Field(0, ge=0, description="Seed of the study and of its split.")]


class StudyOptions(Output, Reading, total=False):
    """How a study's files are read, and its dataset written."""


class TableOptions(Output, Reading, SideOptions, total=False):
    """The same for a user's own tables."""
