"""The `recbole-damf` command. Commands import what they need when they run, so that help is instant."""

import atexit
import gc
import io
import logging
import sys
from contextlib import redirect_stdout
from typing import Any

import click

from recbole_damf.cli import datasets, experiments, models, train
from recbole_damf.errors import DamfError
from recbole_damf.training.distributed.ranks import RankError, is_main
from recbole_damf.version import __version__

# These show their notes. A leaderboard is hundreds of fits, whose notes would bury its table.
_TALKATIVE = ("update", "train", "predict", "recommend", "calibrate", "similar", "survey")
_ON_RANKS = ("demo", "train", "diagnose", "tune", "leaderboard")

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _set_up_process() -> None:
    # Imports make a million lasting objects. Searching them for garbage takes a tenth of a short command.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


class _Commands(click.Group):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # Only the program itself is called without arguments. A host's process is not ours to set up.
        if not arguments and not options:
            _set_up_process()
        return super().__call__(*arguments, **options)

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except DamfError as error:
            click.echo(f"Error: {error}", err=True)
            # A rank that died is no mistake of the user's.
            context.exit(1 if isinstance(error, RankError) else 2)
        except KeyboardInterrupt as stop:
            click.echo(f"\nStopped. {stop}".rstrip(), err=True)
            context.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="recbole-damf")
def main() -> None:
    """Learn recommenders from biased ratings. Start with `recbole-damf demo`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's or an entry's name may not fit the terminal's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Plain())
    context = click.get_current_context()
    talkative = context.invoked_subcommand in _TALKATIVE
    logger = logging.getLogger("recbole_damf")
    logger.setLevel(logging.INFO if talkative else logging.WARNING)
    if context.invoked_subcommand in _ON_RANKS and not is_main():
        # Under torchrun and srun every rank comes to the same result, and the first says it.
        logger.setLevel(logging.ERROR)
        context.with_resource(redirect_stdout(io.StringIO()))
    logger.handlers, logger.propagate = [handler], False
    handler.addFilter(_Once())


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class _Once(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return new


for command in (
    experiments.demo,
    datasets.convert,
    datasets.simulate,
    train.train,
    models.predict,
    models.recommend,
    models.similar,
    models.update,
    models.calibrate,
    experiments.diagnose,
    experiments.survey,
    experiments.tune,
    experiments.leaderboard,
):
    main.add_command(command)
