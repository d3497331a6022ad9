"""`train`."""

import json
import shlex
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

import click

from recbole_damf.cli import flags
from recbole_damf.digits import decimals_for, shown

if TYPE_CHECKING:
    from recbole_damf.bridge.pipeline import TrainResult
    from recbole_damf.bridge.scoring.comparison import ListQuality, NewIds

_FLAG_CAPTIONS = {
    "simulated": "simulated data",
    "uses_mcar": "uses the MCAR sample",
    "uses_features": "uses features",
    "uses_outside_knowledge": "uses outside knowledge: uniform_mean",
}
_LOSS_REASONS = {
    "no_signal": "The log shows no signal: knowing the user and the item predicts no better than the mean.",
    "correction": "A debiased model is expected to, on ratings that are as biased as the log.",
    None: "Try `recbole-damf tune`, or another model.",
}
_SIGNALS = {
    "ease": "their own items",
    "follows": "what follows what",
    "together": "what is rated together",
    "popularity": "all-time popularity",
    "rising_now": "what is rising now",
    "rising_lately": "what has risen lately",
}
_NOTABLE = 0.1
_BASELINES = {"log_mean": "the log's mean", "biases": "user and item biases"}


@click.command(context_settings=flags.TAKES_SETTINGS, options_metavar="[OPTIONS] [--key=value ...]")
@flags.model_flag
@flags.dataset_flag
@flags.config_files_flag
@click.option("as_json", "--json", is_flag=True, help="Print the result as one JSON object.")
def train(model: str | None, dataset: str | None, config_files: tuple[str, ...], as_json: bool) -> None:
    """Train one model, test it and save it.

    Any setting of ours or of RecBole's can follow, such as --choice_weight=0.5, --beta=auto, --calibrate=true,
    --features=true, --refit=true, --data_path=DIR, --checkpoint_dir=DIR, --lightning.devices=2 or --resume=FILE.ckpt.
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
    for line in _report(result):
        click.echo(line)


def _report(result: "TrainResult") -> Iterator[str]:
    marks = [text for key, text in _FLAG_CAPTIONS.items() if result.get(key)]
    yield f"Trained in {result['fit_seconds']:.1f} s" + (f" ({'; '.join(marks)})." if marks else ".")
    if result["test_result"] or result["best_valid_result"]:
        yield ""
        yield from _score_table(result)
    if _ranks_worse_by_choice(result):
        yield "The choice weight lowers the graded metrics, which rank rated items by how much they were liked."
    if result["loses_to"]:
        yield _verdict(result)
    if result["new_ids"]:
        yield _about_new_ids(result["new_ids"])
    if result["lists"]:
        yield ""
        yield from _about_lists(result["lists"], result["settings"]["choice_weight"])
    if result["choice_signals"]:
        yield _about_choices(result["choice_signals"])
    if result["settings"]:
        yield ""
        if result["refitted"]:
            yield "The saved model was refitted on the whole log. These scores are from before that."
        explain = " --explain" if result["settings"]["choice_weight"] else ""
        yield f"Next: recbole-damf recommend {shlex.quote(str(result['model_file']))}{explain}"


def _score_table(result: "TrainResult") -> Iterator[str]:
    """A row for each metric, as RecBole's own can be many."""
    from recbole_damf.metrics.catalogue import is_error

    test, valid = result["test_result"], result["best_valid_result"]
    columns = {"this model": test or valid or {}}
    columns |= {_BASELINES[name]: scores for name, scores in result["baselines"].items() if scores}
    metrics = list(columns["this model"])
    if not test:
        yield "Scores on the validation ratings:"
    else:
        yield f"Scores on test ratings {'of random items' if result['uniform_test'] else 'held out from the log'}:"
    if test and valid:
        columns["(on validation)"] = valid
    width = max(map(len, metrics))
    yield "   ".join([" " * width, *columns])
    for metric in metrics:
        decimals = decimals_for(columns["this model"][metric], 4) if is_error(metric) else 4
        cells = [
            (f"{scores[metric]:.{decimals}f}" if metric in scores else "-").rjust(len(name))
            for name, scores in columns.items()
        ]
        yield "   ".join([metric.ljust(width), *cells])


def _ranks_worse_by_choice(result: "TrainResult") -> bool:
    own, biases = result["test_result"] or result["best_valid_result"] or {}, result["baselines"].get("biases", {})
    is_behind = any(key.startswith("graded_") and own[key] < score for key, score in biases.items())
    return is_behind and bool(result["settings"]["choice_weight"])


def _verdict(result: "TrainResult") -> str:
    rivals = " and to ".join(_BASELINES[name] for name in result["loses_to"])
    return f"The model loses to {rivals}. {_LOSS_REASONS[result['loss_reason']]}"


def _about_new_ids(new: "NewIds") -> str:
    text = (
        f"{new['share']:.0%} of these ratings are by a user or of an item with no training rating. "
        f"Their MSE is {shown(new['mse'], 4)} (biases: {shown(new['biases_mse'], 4)})"
    )
    if new["known_mse"] is None or new["known_biases_mse"] is None:
        return f"{text}."
    return f"{text}, and the others' {shown(new['known_mse'], 4)} ({shown(new['known_biases_mse'], 4)})."


def _about_lists(lists: "ListQuality", choice_weight: float) -> Iterator[str]:
    recent = lists["recently_popular"]
    yield (
        f"Top-ten lists for {lists['users']:,} users, judged by the held-out items that they liked:\n"
        f"NDCG@10 is {lists['model']:.3f}, against {lists['most_popular']:.3f} for a list of the most popular items"
        + ("." if recent is None else f" and {recent:.3f} for the recently popular ones.")
    )
    best = max(lists["most_popular"], recent or 0)
    if not choice_weight:
        yield "For lists that people would choose from, train with --choice_weight=0.5."
    elif lists["model"] < best:
        which = "recently popular" if best == recent else "popular"
        yield f"The {which} items do better. Try --choice_weight={2 * choice_weight:g}."


def _about_choices(weights: dict[str, float]) -> str:
    strongest = sorted(
        (name for name in weights if abs(weights[name]) >= _NOTABLE), key=lambda name: -abs(weights[name])
    )
    named = ", ".join(f"{_SIGNALS[name]} ({weights[name]:+.1f})" for name in strongest[:4])
    return f"Users' choices follow {named or 'nothing'}."
