"""From a source to a dataset folder: read, split, write."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Unpack

from recbole_damf.data.split_options import is_by_time
from recbole_damf.datasets.assemble import write_study
from recbole_damf.datasets.dataset_options import (
    KuaiRand,
    KuaiRandLabel,
    KuaiRec,
    Output,
    Simulation,
    StudyOptions,
    TableOptions,
)
from recbole_damf.datasets.folder import check_target
from recbole_damf.datasets.raw_study import RawStudy, frame_of
from recbole_damf.datasets.studies.cm100k import read_cm100k
from recbole_damf.datasets.studies.coat import COAT_URL, CREDIT, download_coat, read_coat
from recbole_damf.datasets.studies.kuaishou import read_kuairand, read_kuairec
from recbole_damf.datasets.studies.yahoo_r3 import read_yahoo_r3
from recbole_damf.datasets.summary import Conversion
from recbole_damf.errors import SettingsError
from recbole_damf.io.notes import Messages, collecting, never_advising, note
from recbole_damf.io.reading_options import (
    STUDY_FLAGS,
    FieldKinds,
    KeptRepeat,
    Reading,
    SideOptions,
    advising,
    field_kinds,
)
from recbole_damf.io.tables.reader import TableInput, read_log
from recbole_damf.io.tables.side_tables import SideTable, read_side_table
from recbole_damf.validation import changed, completed, fields_of, taking_options, warn_of_unused


@taking_options
def convert_table(
    log: TableInput,
    name: str,
    mcar: TableInput | None = None,
    *,
    items: TableInput | None = None,
    users: TableInput | None = None,
    item_field: FieldKinds | None = None,
    user_field: FieldKinds | None = None,
    **options: Unpack[TableOptions],
) -> Conversion:
    """Convert your own ratings. Each table is a path or a DataFrame, and each column a name or a number from 1.

    A column that is not given is found by its name and values.

    >>> convert_table("ratings.csv", "club", items="films.csv").items
    120

    Args:
        log: The ratings that users chose to give.
        name: The dataset's name.
        mcar: Ratings of uniformly sampled items, if you have any.
        items: A table of the items' titles and features, such as `movies.csv`.
        users: A table of the users' features.
        item_field: Kinds that overrule the ones found for columns of `items`, as in `{"year": "category"}` or
            `["year=category"]`. The kinds are title, category, list, number, vector and ignore.
        user_field: The same for `users`.
    """
    reading, output, chosen = completed(Reading, options), _output(name, options), completed(SideOptions, options)
    sides = {
        "item": (items, chosen["items_key"], chosen["items_sheet"], field_kinds(item_field, "item")),
        "user": (users, chosen["users_key"], chosen["users_sheet"], field_kinds(user_field, "user")),
    }
    given = changed(TableOptions, options)
    for side, (table, *_, kinds) in sides.items():
        if kinds and table is None:
            raise SettingsError(f"--{side}-field is for the columns of a table of {side}s. Give that with --{side}s.")
        if table is None:
            warn_of_unused([option for option in given if option.startswith(f"{side}s_")], f"There is no --{side}s.")
    if mcar is None and "mcar_share" in given:
        warn_of_unused(["mcar_share"], "There is no --mcar.")
    with collecting() as messages, never_advising(given=given):
        ratings = read_log(log, reading, needs_times=is_by_time(output))
        uniform = None
        if mcar is not None:
            # Only the log needs these two columns.
            uniform = read_log(mcar, reading | {"propensity_column": None, "time_column": None}, ratings).frame
        frames = [ratings.frame] if uniform is None else [ratings.frame, uniform]
        features: dict[str, SideTable] = {}
        for side, (table, key, side_sheet, kinds) in sides.items():
            if table is not None:
                rated = {token for frame in frames for token in frame[f"{side}_id"].cat.categories}
                taken = [field for other in features.values() for field in other.frame]
                features[side] = read_side_table(table, side, rated, reading | {"sheet": side_sheet}, taken, key, kinds)
        source = {"kind": "table", "file": Path(log).name if isinstance(log, str | PathLike) else None}
        return write_study(RawStudy(ratings.frame, uniform, source, features, ratings.record), name, output, messages)


@taking_options
def convert_coat(
    source: str | PathLike[str] | None = None,
    name: str = "coat",
    download: bool = False,
    **options: Unpack[StudyOptions],
) -> Conversion:
    """Convert Coat.

    >>> convert_coat("coat.zip").folder.name
    'coat'

    Args:
        source: A folder or archive that holds it; with `download`, a web address to use in place of the authors'.
        name: The dataset's name.
        download: Whether to fetch it.
    """
    reading, output = completed(Reading, options), _output(name, options)
    with _reading_a_study(reading, STUDY_FLAGS) as messages:
        if download:
            study = read_coat(download_coat(str(source or COAT_URL)), reading)
        elif source is None:
            raise SettingsError("Give the folder or archive that holds Coat, or add --download.")
        else:
            study = read_coat(Path(source), reading)
        note(CREDIT)
        return write_study(study, name, output, messages)


@taking_options
def convert_yahoo_r3(
    source: str | PathLike[str], name: str = "yahoo-r3", **options: Unpack[StudyOptions]
) -> Conversion:
    """Convert your own copy of Yahoo! R3.

    >>> convert_yahoo_r3("downloads/yahoo").folder.name
    'yahoo-r3'

    Args:
        source: A folder or archive that holds it.
        name: The dataset's name.
    """
    reading, output = completed(Reading, options), _output(name, options)
    with _reading_a_study(reading, STUDY_FLAGS) as messages:
        return write_study(read_yahoo_r3(Path(source), reading), name, output, messages)


@taking_options
def convert_cm100k(source: str | PathLike[str], name: str = "cm100k", **options: Unpack[StudyOptions]) -> Conversion:
    """Convert your own copy of CM100k. A fifth of its pairs, drawn by `seed`, becomes the uniform sample.

    >>> convert_cm100k("downloads/cm100k", seed=1).folder.name
    'cm100k'

    Args:
        source: Its file of ratings, or a folder or archive that holds that file.
        name: The dataset's name.
    """
    reading, output = completed(Reading, options), _output(name, options)
    with _reading_a_study(reading, STUDY_FLAGS) as messages:
        return write_study(read_cm100k(Path(source), reading, output["seed"]), name, output, messages)


@taking_options
def convert_kuairec(
    source: str | PathLike[str],
    name: str = "kuairec",
    *,
    cap: float = 5,
    duplicates: KeptRepeat = "mean",
    **options: Unpack[Output],
) -> Conversion:
    """Convert your own copy of KuaiRec, with the watch ratio as the rating.

    >>> convert_kuairec("downloads/KuaiRec", cap=3).folder.name
    'kuairec'

    Args:
        source: `KuaiRec.zip`, or its folder.
        name: The dataset's name.
        cap: The greatest watch ratio. A video that is left to loop can reach hundreds.
        duplicates: What to keep of repeated views.
    """
    choices, output = KuaiRec(cap=cap, duplicates=duplicates), _output(name, options)
    with _reading_a_study({}, ["duplicates"]) as messages:
        return write_study(read_kuairec(Path(source), choices), name, output, messages)


@taking_options
def convert_kuairand(
    source: str | PathLike[str],
    name: str = "kuairand",
    *,
    label: KuaiRandLabel = "is_click",
    duplicates: KeptRepeat = "first",
    **options: Unpack[Output],
) -> Conversion:
    """Convert your own copy of KuaiRand-Pure, with a 0/1 label as the rating.

    >>> convert_kuairand("downloads/KuaiRand-Pure", label="is_like").folder.name
    'kuairand'

    Args:
        source: `KuaiRand-Pure.tar.gz`, or its folder.
        name: The dataset's name.
        label: The column that serves as the rating.
        duplicates: What to keep of repeated views. The mean is no longer a 0/1 label.
    """
    choices, output = KuaiRand(label=label, duplicates=duplicates), _output(name, options)
    with _reading_a_study({}, ["duplicates"]) as messages:
        return write_study(read_kuairand(Path(source), choices), name, output, messages)


def write_simulation(simulation: Simulation, name: str, output: Output) -> Conversion:
    # The simulator needs SciPy, which takes longer to import than most tables take to convert.
    from recbole_damf.datasets.simulation import World

    output, world = _output(name, output), World(simulation)
    log, uniform = world.draw(show_progress=True)
    source = {"kind": "simulation", "settings": world.settings}
    with collecting() as messages:
        note("These ratings are simulated. The propensity column holds the true propensities.")
        return write_study(RawStudy(frame_of(log), frame_of(uniform), source), name, output, messages)


@contextmanager
def _reading_a_study(reading: Reading, flags: Collection[str]) -> Iterator[Messages]:
    """A study's layout is fixed, so its command has few flags for messages to advise."""
    with collecting() as messages, advising(reading, flags), never_advising([*fields_of(SideOptions), "item_field"]):
        yield messages


def _output(name: str, options: Mapping[str, object]) -> Output:
    """A target that is taken is refused before any reading."""
    output = completed(Output, options)
    check_target(name, output)
    return output
