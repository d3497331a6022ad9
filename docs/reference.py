"""The parts of the reference that the build writes from the code, and appends to their pages."""

import inspect
from collections.abc import Iterator
from typing import get_type_hints

import click

import recbole_damf
from recbole_damf.cli.main import main
from recbole_damf.methods.registry import METHODS

CONVERTERS = [f"convert_{name}" for name in ("table", "coat", "yahoo_r3", "cm100k", "kuairec", "kuairand")]
SECTIONS = {
    "Data": [*CONVERTERS, "load_dataset", "simulate", "Study", "TrainingData", "Ratings", "Feature"],
    "Training and serving": ["train", "config_path", "load_model", "Recommender", "calibrate"],
    "Experiments": ["diagnose", "survey", "tune", "leaderboard"],
    "LightningModules": ["RatingsDataModule", *(method.__name__ for method in METHODS.values()), "choose_beta"],
    "Writing a method": ["register", "Method", "Batch", "Settings", "Search", "register_backbone"],
    "Torchmetrics": ["MSE", "RMSE", "MAE", "GradedNDCG", "GradedRecall"],
    "Errors": ["DamfError", "DataError", "SettingsError", "TrainingError"],
}
WITH_RESULTS = ["convert_table", "calibrate", "diagnose", "survey", "tune", "leaderboard"]
# Other classes have only Lightning's hooks and internal helpers.
MEMBERS = {
    "Recommender": "predict, recommend, recommend_in_blocks, similar, update, save",
    "Feature": "from_tokens, from_numbers",
    "RatingsDataModule": "from_loaders, training",
    "Method": "loss, forward, save_model",
    "Batch": "observed, mean, mean_square_everywhere, mean_product_everywhere",
}


def api() -> str:
    lines = []
    for title, names in SECTIONS.items():
        lines += [f"## {title}", "", "```{eval-rst}"]
        for name in names:
            kind = "class" if inspect.isclass(getattr(recbole_damf, name)) else "function"
            lines.append(f".. auto{kind}:: recbole_damf.{name}")
            if name in MEMBERS:
                lines += [f"   :members: {MEMBERS[name]}", "   :undoc-members:"]
        lines += ["```", ""]
    lines += ["## Results", "", "Each prints as its command does.", "", "```{eval-rst}"]
    for function in WITH_RESULTS:
        result = get_type_hints(getattr(recbole_damf, function))["return"]
        lines += [f".. autoclass:: {result.__module__}.{result.__name__}()", "   :members:", "   :undoc-members:"]
    return "\n".join([*lines, "```"])


def commands() -> str:
    return "\n".join(describe(main, click.Context(main, info_name="recbole-damf")))


def describe(group: click.Group, parent: click.Context) -> Iterator[str]:
    for name, command in group.commands.items():
        context = click.Context(command, parent, name)
        if isinstance(command, click.Group):
            yield from describe(command, context)
            continue
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        yield f"## {context.command_path.partition(' ')[2]}\n\n```text\n{usage}\n```\n"
        yield inspect.cleandoc(command.help or "") + "\n"
        options = [option.get_help_record(context) for option in command.params if isinstance(option, click.Option)]
        for flag, meaning in filter(None, options):
            yield f"- `{flag}`: {meaning}"
        yield ""


GENERATED = {"commands": commands, "python": api}
