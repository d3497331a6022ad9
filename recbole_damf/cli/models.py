"""`train`, `predict` and `recommend`."""

import io
import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import click

from recbole_damf.cli import flags
from recbole_damf.data.options import Reading

logger = logging.getLogger(__name__)

_out_flag = flags.flag("out", type=click.Path(path_type=Path), help="Write this file, not standard output.")


@click.command()
@click.argument("model_file")
@click.argument("pairs_file")
@_out_flag
@flags.flags_of(Reading, ["user_column", "item_column", "encoding", "sheet"])
def predict(model_file: str, pairs_file: str, out: Path | None, **options: Any) -> None:
    """Predict ratings for a table of users and items.

    Prints CSV: user_id,item_id,prediction.
    """
    _write_csv([_load(model_file).predict(pairs_file, **flags.given(options))], out)


@click.command()
@click.argument("model_file")
@click.option("users", "--user", multiple=True, metavar="ID", help="A user; may be repeated. Default: all.")
@click.option("-k", type=int, default=10, show_default=True, help="Items for each user.")
@_out_flag
def recommend(model_file: str, users: tuple[str, ...], k: int, out: Path | None) -> None:
    """Recommend items that users have not rated.

    Prints CSV: user_id,rank,item_id,score.
    """
    _write_csv(_load(model_file).recommend_in_blocks(users or None, k), out)


def _load(model_file: str) -> Any:
    from recbole_damf.serving.recommender import load_model

    model = load_model(model_file)
    if model.uses_mcar:
        logger.info("This model uses the MCAR sample.")
    return model


def _write_csv(frames: Iterable[Any], out: Path | None) -> None:
    from recbole_damf.data.csv_output import write_frames

    with _destination(out) as file:
        write_frames(file, frames)


@contextmanager
def _destination(out: Path | None) -> Iterator[IO[str]]:
    from recbole_damf.data.safe_write import replacing_file

    if out:
        with replacing_file(out) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        return
    # Ids must come back as given, whatever the terminal's code page and line ends.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    yield sys.stdout
    sys.stdout.flush()
