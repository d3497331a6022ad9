"""`convert` and `simulate`. Neither imports torch."""

from typing import TYPE_CHECKING, Any

import click

from recbole_damf.cli.flags import flag, flags_of, given
from recbole_damf.datasets.dataset_options import KuaiRand, KuaiRec, Output, Simulation
from recbole_damf.io.reading_options import STUDY_FLAGS, Reading, SideOptions
from recbole_damf.validation import completed

if TYPE_CHECKING:
    from recbole_damf.datasets.summary import Conversion

_KINDS = "title, category, list, number, vector or ignore. May be repeated."
# These are for a log that has times, and for one with no uniform sample.
_LOG_ONLY = ("split", "split_at", "test_share")


@click.group()
def convert() -> None:
    """Turn your own table, or a published study, into a dataset."""


@convert.command()
@click.argument("log")
@flag("name", required=True, help="Name of the dataset.")
@flag("mcar", metavar="FILE", help="Ratings of uniformly sampled items, if you have any.")
@flag("items", metavar="FILE", help="A table of the items' titles and features, such as movies.csv.")
@flag("users", metavar="FILE", help="A table of the users' features.")
@flag("item_field", metavar="NAME=KIND", multiple=True, help=f"Read a column of --items as {_KINDS}")
@flag("user_field", metavar="NAME=KIND", multiple=True, help="The same for a column of --users.")
@flags_of(Output)
@flags_of(Reading)
@flags_of(SideOptions)
def table(log: str, **options: Any) -> None:
    """Convert a CSV, TSV, JSON, Parquet or xlsx file of ratings."""
    from recbole_damf.datasets.convert import convert_table

    _report(convert_table(log, **given(options)))


@convert.command()
@click.argument("source", required=False)
@flag("download", is_flag=True, help="Fetch Coat from its authors (or from SOURCE, if that is a web address).")
@flag("name", help="Name of the dataset.  [default: coat]")
@flags_of(Output, without=["simulated", *_LOG_ONLY])
@flags_of(Reading, STUDY_FLAGS)
def coat(source: str | None, **options: Any) -> None:
    """Convert Coat from the folder or archive SOURCE, or download it."""
    from recbole_damf.datasets.convert import convert_coat

    _report(convert_coat(source, **given(options)))


@convert.command("yahoo-r3")
@click.argument("source")
@flag("name", help="Name of the dataset.  [default: yahoo-r3]")
@flags_of(Output, without=_LOG_ONLY)
@flags_of(Reading, STUDY_FLAGS)
def yahoo_r3(source: str, **options: Any) -> None:
    """Convert your own copy of Yahoo! R3 from the folder or archive SOURCE."""
    from recbole_damf.datasets.convert import convert_yahoo_r3

    _report(convert_yahoo_r3(source, **given(options)))


@convert.command()
@click.argument("source")
@flag("name", help="Name of the dataset.  [default: cm100k]")
@flags_of(Output, without=_LOG_ONLY)
@flags_of(Reading, STUDY_FLAGS)
def cm100k(source: str, **options: Any) -> None:
    """Convert your own copy of CM100k from the file, folder or archive SOURCE."""
    from recbole_damf.datasets.convert import convert_cm100k

    _report(convert_cm100k(source, **given(options)))


@convert.command()
@click.argument("source")
@flag("name", help="Name of the dataset.  [default: kuairec]")
@flags_of(Output, without=["test_share"])
@flags_of(KuaiRec)
def kuairec(source: str, **options: Any) -> None:
    """Convert your own copy of KuaiRec from the folder or archive SOURCE."""
    from recbole_damf.datasets.convert import convert_kuairec

    _report(convert_kuairec(source, **given(options)))


@convert.command()
@click.argument("source")
@flag("name", help="Name of the dataset.  [default: kuairand]")
@flags_of(Output, without=["test_share"])
@flags_of(KuaiRand)
def kuairand(source: str, **options: Any) -> None:
    """Convert your own copy of KuaiRand-Pure from the folder or archive SOURCE."""
    from recbole_damf.datasets.convert import convert_kuairand

    _report(convert_kuairand(source, **given(options)))


@click.command()
@flag("name", required=True, help="Name of the dataset.")
@flags_of(Simulation)
@flags_of(Output, without=["seed", "simulated", *_LOG_ONLY])
def simulate(name: str, **options: Any) -> None:
    """Write a simulated study whose truth is known.

    With --by-rating, --by-popularity and --by-taste all 0, there is no selection bias.
    """
    from recbole_damf.datasets.convert import write_simulation

    _report(write_simulation(completed(Simulation, given(options)), name, completed(Output, given(options))))


def _report(conversion: "Conversion") -> None:
    from recbole_damf.datasets.folder import dataset_flags

    click.echo(conversion)
    click.echo(f"Next: recbole-damf diagnose {dataset_flags(conversion.folder.name, conversion.folder.parent)}")
