"""The commands that use a model file: `predict`, `recommend`, `similar`, `update` and `calibrate`."""

import glob
import io
import logging
import secrets
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

from recbole_damf.cli import flags
from recbole_damf.io.reading_options import RATING_FLAGS, REMEMBERED, Reading
from recbole_damf.io.table_output import Block, write_csv, write_table
from recbole_damf.serving.list_options import ListOptions, RecommendOptions

if TYPE_CHECKING:
    from recbole_damf.model.model_file import ModelFile

logger = logging.getLogger(__name__)

# A pattern such as saved/DAMF-*.pth may match several runs.
_model_files = click.argument("model_files", metavar="MODEL_FILE", nargs=-1, required=True)
_out_flag = flags.flag(
    "out",
    type=click.Path(path_type=Path),
    help="Write this file, not standard output: CSV, or by its suffix .tsv, .parquet or .jsonl.",
)
_k_flag = click.option("-k", type=int, default=10, help="Items on each list.  [default: 10]")
_reading_flags = flags.flags_of(Reading, RATING_FLAGS, unset_as_the_log=REMEMBERED)
_ratings_flag = flags.flag("ratings", metavar="FILE", help="New ratings, which their users learn for this call.")
_user_features_flag, _item_features_flag = (
    flags.flag(f"{side}_features", metavar="FILE", help=f"New {side}s' features, in the columns that were trained on.")
    for side in ("user", "item")
)


@click.command()
@_model_files
@click.argument("pairs_file")
@_ratings_flag
@_user_features_flag
@_item_features_flag
@_out_flag
@_reading_flags
def predict(model_files: Sequence[str], pairs_file: str, out: Path | None, **options: Any) -> None:
    """Predict ratings for a table of users and items.

    Prints CSV: user_id,item_id,prediction.
    """
    from recbole_damf.serving.recommender import Recommender

    _write([Recommender(_open(model_files)).predict(pairs_file, **flags.given(options))], out)


@click.command()
@_model_files
@click.option("users", "--user", multiple=True, metavar="ID", help="A user; may be repeated. Default: all.")
@_k_flag
@flags.flags_of(ListOptions)
@flags.flag("candidates", metavar="FILE", help="The items to choose among, or users with the items for each.")
@flags.flag("exclude", metavar="FILE", help="The items to leave out, or users with the items for each.")
@_ratings_flag
@_user_features_flag
@_item_features_flag
@_out_flag
@_reading_flags
def recommend(model_files: Sequence[str], users: tuple[str, ...], k: int, out: Path | None, **options: Any) -> None:
    """Recommend items that users have not rated.

    Prints CSV: user_id,rank,item_id,score, then prediction if the model has a choice model, and any title.
    """
    from recbole_damf.serving import lists
    from recbole_damf.serving.loaded_model import LoadedModel

    tables = {
        name: options.pop(name) for name in ("candidates", "exclude", "ratings", "user_features", "item_features")
    }
    given = cast("RecommendOptions", flags.given(options))
    _write(lists.recommend(LoadedModel.of(_open(model_files)), users or None, k, given, **tables), out)


@click.command()
@_model_files
@flags.flag("item", metavar="ID_OR_TITLE", required=True, help="The item to find others like.")
@_k_flag
@flags.flags_of(ListOptions, ["min_ratings"])
@_out_flag
def similar(model_files: Sequence[str], item: str, out: Path | None, **options: int) -> None:
    """List the items that the same users like.

    Prints CSV: rank,item_id,similarity, and title if the dataset has titles.
    """
    from recbole_damf.serving import lists
    from recbole_damf.serving.loaded_model import LoadedModel

    _write([lists.similar(LoadedModel.of(_open(model_files)), item, **flags.given(options))], out)


@click.command()
@_model_files
@click.argument("ratings")
@_user_features_flag
@_item_features_flag
@flags.flag("out", metavar="MODEL_FILE", help="Where to write the model.  [default: a new file beside the old one]")
@_reading_flags
def update(model_files: Sequence[str], ratings: str, out: str | None, **options: Any) -> None:
    """Teach a model new ratings, users and items, without its dataset.

    Ratings that it has learnt already are passed over, so RATINGS may be the whole log.
    """
    from recbole_damf.serving.recommender import load_model

    source = _newest(model_files)
    stem = source.stem.partition("-updated-")[0]
    target = out or source.with_name(f"{stem}-updated-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}.pth")
    model = load_model(source).update(ratings, **flags.given(options))
    model.save(target)
    click.echo(f"{model.last_update}\nWrote {target}")


@click.command()
@_model_files
@click.argument("survey_file")
@flags.flag("out", metavar="NEW_MODEL_FILE", required=True, help="Where to write the corrected model.")
@_reading_flags
def calibrate(model_files: Sequence[str], survey_file: str, out: str, **options: Any) -> None:
    """Correct a model by a filled-in survey, without retraining."""
    from recbole_damf.serving.survey_calibration import calibrate

    click.echo(calibrate(_newest(model_files), survey_file, out, **flags.given(options)))


def _newest(names: Sequence[str]) -> Path:
    # Windows' shells leave patterns to the program.
    paths = [Path(each) for name in names for each in ([name] if Path(name).exists() else glob.glob(name) or [name])]  # noqa: PTH207
    if len(paths) == 1:
        return paths[0]
    paths = [path for path in paths if path.suffix != ".ckpt"] or paths[:1]
    for path in paths:
        if path.suffix != paths[0].suffix or not path.is_file():
            raise click.UsageError(f"Expected model files, and got '{path}' too. Check the arguments.")
    newest = max(paths, key=lambda path: (path.stat().st_mtime_ns, path.name))
    logger.info("Using the newest of %d model files: %s", len(paths), newest)
    return newest


def _open(model_files: Sequence[str]) -> "ModelFile":
    from recbole_damf.model.model_file import ModelFile

    model = ModelFile.load(_newest(model_files))
    if model.uses_mcar:
        logger.info("This model uses the MCAR sample.")
    if (mean := model.settings.get("uniform_mean")) is not None:
        logger.info("This model uses outside knowledge: uniform_mean=%g.", mean)
    return model


def _write(blocks: Iterable[Block], out: Path | None) -> None:
    if out:
        write_table(out, blocks)
        return
    # Ids must come back as given, whatever the terminal's code page and line ends.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    write_csv(sys.stdout, blocks)
    sys.stdout.flush()
