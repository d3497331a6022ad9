"""`train`."""

import json
import shlex
import sys
from contextlib import redirect_stdout

import click

from recbole_damf.cli import flags


@click.command(context_settings=flags.TAKES_SETTINGS, options_metavar="[OPTIONS] [--key=value ...]")
@flags.model_flag
@flags.dataset_flag
@flags.config_files_flag
@click.option("as_json", "--json", is_flag=True, help="Print the result as one JSON object.")
def train(model: str | None, dataset: str | None, config_files: tuple[str, ...], as_json: bool) -> None:
    """Train one model, test it and save it.

    Any setting of ours or of RecBole's can follow, such as --beta=auto, --calibrate=true, --epochs=100,
    --data_path=DIR, --checkpoint_dir=DIR, --lightning.devices=2 or --resume=FILE.ckpt.
    """
    settings = flags.free_settings()
    with redirect_stdout(sys.stderr):
        from recbole_damf.bridge.pipeline import train

        result = train(model, dataset, flags.config_files_in(config_files), **settings)
    if result["model_file"] is None:
        return
    if as_json:
        click.echo(json.dumps(result, default=float))
        return
    marks = ["simulated data"] * result["simulated"] + ["uses the MCAR sample"] * result["uses_mcar"]
    click.echo(f"Trained in {result['fit_seconds']:.2f} s" + (f" ({'; '.join(marks)})." if marks else "."))
    for part, key in (("valid", "best_valid_result"), ("test", "test_result")):
        click.echo(f"{part:<6}" + "  ".join(f"{name} {value:.4f}" for name, value in (result[key] or {}).items()))
    if result["settings"]:
        click.echo(f"Next: recbole-damf recommend {shlex.quote(result['model_file'])}")
