"""`demo`, `diagnose`, `survey`, `tune` and `leaderboard`."""

import sys
from contextlib import redirect_stdout
from typing import Any

import click

from recbole_damf.cli import flags
from recbole_damf.leaderboards.board_options import LeaderboardOptions
from recbole_damf.tuning.tuning_options import TuningOptions

_WITH_SETTINGS: dict[str, Any] = {
    "context_settings": flags.TAKES_SETTINGS,
    "options_metavar": "[OPTIONS] [--key=value ...]",
}


@click.command()
def demo() -> None:
    """Compare the main models on a simulated film club, and recommend films."""
    click.echo("Training the main models on a simulated study...", err=True)
    from recbole_damf.leaderboards.demo import demo

    click.echo(demo())


@click.command(**_WITH_SETTINGS)
@flags.flag("dataset", "-d", required=True, help="Name of a dataset in --data_path (default: the folder `dataset`).")
@flags.flag("out", help="The picture's file.  [default: diagnosis-DATASET.png]")
def diagnose(dataset: str, out: str | None) -> None:
    """Say what to run on a log, and how biased it looks."""
    settings = flags.free_settings()
    from recbole_damf.diagnosis.diagnose import diagnose

    click.echo(diagnose(dataset, out, **settings))


@click.command(**_WITH_SETTINGS)
@flags.flag("dataset", "-d", required=True, help="Name of a dataset in --data_path (default: the folder `dataset`).")
@flags.flag("n", "-n", type=int, help="Number of pairs.  [default: 100]")
@flags.flag("seed", type=int, help="Seed of the draw.  [default: 0]")
@flags.flag("out", help="A new file: CSV, or by its suffix .tsv, .parquet or .jsonl.  [default: standard output]")
def survey(dataset: str, **options: Any) -> None:
    """Draw random pairs for your users to rate.

    Fill in the rating column, and give the file to `calibrate`.
    """
    settings = flags.free_settings()
    with redirect_stdout(sys.stderr):
        from recbole_damf.diagnosis.survey import survey

        drawn = survey(dataset, **flags.given(options), **settings)
    if drawn.file is None:
        click.echo(drawn.to_csv(), nl=False)
    click.echo(drawn, err=True)


@click.command(**_WITH_SETTINGS)
@flags.model_flag
@flags.dataset_flag
@flags.config_files_flag
@flags.flag("out", help="Folder for the study and the YAML file, or that file.  [default: tuning]")
@flags.flag("storage", metavar="URL", help="An Optuna database, such as sqlite:///studies.db.  [default: a journal]")
@flags.flags_of(TuningOptions, without=["search"])
def tune(config_files: tuple[str, ...], **options: Any) -> None:
    """Search a model's settings with Optuna, and write the best as YAML.

    A setting given as --key=value is held fixed. Repeat the command to resume it, or run it several times
    at once to share the work.
    """
    settings = flags.free_settings()
    from recbole_damf.tuning.tune import tune

    click.echo(tune(config_files=flags.config_files_in(config_files), **flags.given(options), **settings))


@click.command(**_WITH_SETTINGS)
@flags.dataset_flag
@click.option(
    "config",
    "--config",
    "--config_files",
    metavar="FILE",
    help="A YAML file of these options, such as leaderboard/coat-paper.yaml.",
)
@click.option(
    "models",
    "--models",
    "--model",
    "-m",
    multiple=True,
    metavar="A,B",
    help="Entries such as DAMF:beta=auto,BPR,my_module.MyModel. Default: those of the protocol.",
)
@flags.flag("topk", metavar="K,K", help="Cut-offs of the ranking metrics.  [default: 5, or 10 for lists]")
@flags.flags_of(LeaderboardOptions, ["protocol", "seeds", "splits", "out", "threshold", "curves", "tune"])
@flags.flags_of(TuningOptions, without=["search"])
def leaderboard(models: tuple[str, ...], topk: str | None, **options: Any) -> None:
    """Compare models over seeds, and write tables and a page.

    A setting given as --key=value holds for every model that has it. Repeat the command to resume it.
    """
    settings = flags.free_settings()
    options["models"] = [entry for listed in models for entry in listed.split(",") if entry.strip()] or None
    options["topk"] = topk and topk.strip("[]").split(",")
    with redirect_stdout(sys.stderr):
        from recbole_damf.leaderboards.board import leaderboard

        board = leaderboard(**flags.given(options), **settings)
    click.echo(f"{board}\nReports: {board.folder}/leaderboard.html, and .json, .csv, .md and .tex beside it.")
