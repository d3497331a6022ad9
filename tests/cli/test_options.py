"""Every option of reading and of output, through each public function and through its command."""

import inspect
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recbole_damf
from recbole_damf import DamfError, SettingsError
from recbole_damf.cli.main import main
from recbole_damf.datasets.dataset_options import Output
from recbole_damf.io.reading_options import REMEMBERED, Reading, SideOptions
from recbole_damf.validation import fields_of
from tests.helpers import contents
from tests.io.logs import LOG, saved, workbook

PLAIN = LOG.drop(columns="time").assign(user=LOG["user"].map("é{}".format))
# Each first rating is wrong, and is the older one if the day comes first.
CORRECTED = pd.concat([PLAIN[:30].assign(rating=3, date="12/1/2024"), PLAIN.assign(date="1/12/2024")])[::-1]
CATALOGUE = pd.DataFrame({"item": range(501, 526), "other": range(525, 500, -1), "shelf": list("aabbc") * 5})
MEMBERS = pd.DataFrame(
    {"user": PLAIN["user"].unique(), "other": PLAIN["user"].unique()[::-1], "tier": list("aab") * 10}
)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


# For each option: its value, a file that gives PLAIN's ratings only with it, and any other options that it needs.
READING = {
    "user_column": ("who", csv(PLAIN.assign(who=PLAIN["user"], user=range(240))), {}),
    "item_column": ("what", csv(PLAIN.assign(what=PLAIN["item"], item=PLAIN["item"] + 1)), {}),
    "rating_column": ("mark", csv(PLAIN.assign(mark=PLAIN["rating"], rating=6 - PLAIN["rating"])), {}),
    "propensity_column": ("chance", csv(PLAIN.assign(chance=0.5)), {}),
    "time_column": (
        "seen",
        csv(CORRECTED.rename(columns={"date": "seen"})),
        {"duplicates": "latest", "date_order": "dmy"},
    ),
    "date_order": ("dmy", csv(CORRECTED), {"duplicates": "latest"}),
    "wide": (True, PLAIN.pivot(index="user", columns="item", values="rating").to_csv(), {}),
    "missing_value": (0, csv(PLAIN) + csv(PLAIN[:9].assign(rating=0), header=False), {}),
    "skip_bad_rows": (True, csv(PLAIN) + "é1,999,good\n", {}),
    "transform": ("log", csv(PLAIN.assign(rating=np.expm1(PLAIN["rating"]))), {}),
    "duplicates": ("first", csv(pd.concat([PLAIN, PLAIN[:9].assign(rating=3)])), {}),
    "encoding": ("mac-roman", csv(PLAIN).encode("mac-roman"), {}),
    "separator": ("#", csv(PLAIN, sep="#"), {}),
    "sheet": ("New", workbook(Old=PLAIN[:50], New=PLAIN), {}),
}
LATER = [name for name in READING if name != "propensity_column"]


def record_in(folder):
    return json.loads((folder / "log.json").read_text())


def shelf_of_501(folder):
    return pd.read_csv(folder / "log.item", sep="\t", index_col=0).loc[501, "shelf:token"]


def tier_of_the_first(folder):
    return pd.read_csv(folder / "log.user", sep="\t", index_col=0).loc[MEMBERS["user"][0], "tier:token"]


def holds_out_the_latest(folder):
    train, test = (pd.read_csv(folder / f"log.{part}.inter", sep="\t").iloc[:, 3] for part in ("train", "test"))
    return train.max() <= test.min()


# For each option: its value, the other arguments, and what then holds of the dataset's folder.
WRITING = {
    "seed": (3, {}, lambda folder: record_in(folder)["split_seed"] == 3),
    "split": ("time", {}, holds_out_the_latest),
    "split_at": (
        "2014-12-20",
        {},
        lambda folder: holds_out_the_latest(folder) and record_in(folder)["counts"]["test"] == 19,
    ),
    "valid_share": (0.25, {}, lambda folder: record_in(folder)["counts"]["valid"] == 60),
    "test_share": (0.25, {}, lambda folder: record_in(folder)["counts"]["test"] == 60),
    "mcar_share": (0.25, {"mcar": "log.csv"}, lambda folder: record_in(folder)["counts"]["mcar"] == 60),
    "out": ("elsewhere", {}, lambda folder: folder.parent.name == "elsewhere"),
    "overwrite": (True, {}, lambda folder: record_in(folder)["counts"]["train"] == 192),
    "simulated": (True, {}, lambda folder: record_in(folder)["simulated"]),
    "items_key": ("other", {"items": "items.csv"}, lambda folder: shelf_of_501(folder) == "c"),
    "users_key": ("other", {"users": "users.csv"}, lambda folder: tier_of_the_first(folder) == "b"),
    "items_sheet": ("B", {"items": "items.xlsx"}, lambda folder: shelf_of_501(folder) == "a"),
    "users_sheet": ("B", {"users": "users.xlsx"}, lambda folder: tier_of_the_first(folder) == "a"),
}


def as_flags(options):
    return [f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}") for name, value in options.items()]


def test_no_option_is_left_out():
    assert READING.keys() == fields_of(Reading).keys()
    assert WRITING.keys() == fields_of(Output).keys() | fields_of(SideOptions).keys()


@pytest.mark.parametrize("name", READING)
def test_convert_follows_a_reading_option(name, cli):
    value, content, others = READING[name]
    by_function = recbole_damf.convert_table(saved(content), "log", **others, **{name: value}).folder
    cli("convert", "table", "log.csv", "--name=log", "--out=other", *as_flags(others | {name: value}))
    rows = pd.concat(pd.read_csv(file, sep="\t") for file in by_function.glob("*.inter"))
    assert sorted(rows.iloc[:, :3].round(5).to_numpy().tolist()) == sorted(PLAIN.to_numpy().tolist())
    assert ("propensity:float" in rows) == (name == "propensity_column")
    for file, text in contents(by_function).items():
        assert file == "log.json" or text == (Path("other/log") / file).read_bytes()
    try:
        without = recbole_damf.convert_table("log.csv", "log", out="without", **others).folder
    except DamfError:
        return
    assert (without / "log.train.inter").read_bytes() != (by_function / "log.train.inter").read_bytes()


@pytest.mark.parametrize("name", WRITING)
def test_convert_follows_an_option_of_output(name, cli):
    value, others, holds = WRITING[name]
    options, folder = others | {name: value}, Path(value if name == "out" else "dataset") / "log"
    saved(csv(PLAIN.assign(time=LOG["time"])))
    for side, table in (("items", CATALOGUE), ("users", MEMBERS)):
        saved(csv(table), f"{side}.csv")
        saved(workbook(A=table.assign(shelf="x", tier="x"), B=table), f"{side}.xlsx")
    for convert in (
        lambda: recbole_damf.convert_table("log.csv", "log", **options),
        lambda: cli("convert", "table", "log.csv", "--name=log", *as_flags(options)),
    ):
        shutil.rmtree(folder, ignore_errors=True)
        if name == "overwrite":
            recbole_damf.convert_table(PLAIN[:100], "log")
        convert()
        assert holds(folder)


def trained(folder, content, **options):
    (folder / "log.csv").write_bytes(content.encode())
    recbole_damf.convert_table(folder / "log.csv", "log", out=folder, **options)
    settings = {"data_path": folder, "checkpoint_dir": folder, "epochs": 5, "show_progress": False}
    return recbole_damf.train("MF", "log", **settings)["model_file"]


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("plain"), csv(PLAIN))


def by_functions(model_file, file, options):
    model = recbole_damf.load_model(model_file)
    lists = model.recommend("é1", 3, ratings=file, **options)
    assert lists.equals(next(model.recommend_in_blocks("é1", 3, ratings=file, **options)))
    recbole_damf.calibrate(model_file, file, "new.pth", **options)
    return model.predict("pairs", file, **options)["prediction"].sum(), lists["score"].sum(), calibrated_level()


def by_commands(cli, model_file, file, options):
    flags = as_flags(options)
    predictions = pd.read_csv(io.StringIO(cli("predict", model_file, "pairs", "--ratings", file, *flags).stdout))
    lists = pd.read_csv(io.StringIO(cli("recommend", model_file, "--user=é1", "-k3", "--ratings", file, *flags).stdout))
    cli("calibrate", model_file, file, "--out=new.pth", *flags)
    return predictions["prediction"].sum(), lists["score"].sum(), calibrated_level()


def calibrated_level():
    return recbole_damf.load_model("new.pth").predict(PLAIN)["prediction"].sum()


def plain_results(model_file):
    saved(csv(PLAIN), "pairs")
    return pytest.approx(by_functions(model_file, "pairs", {}), rel=1e-5)


@pytest.mark.parametrize("name", LATER)
def test_later_files_follow_a_reading_option(name, model_file, cli):
    value, content, others = READING[name]
    expected, options = plain_results(model_file), others | {name: value}
    if name in ("user_column", "item_column", "wide", "sheet", "encoding"):
        # These hold for the pairs too.
        saved(content, "pairs")
    assert by_functions(model_file, saved(content), options) == expected
    assert by_commands(cli, model_file, "log.csv", options) == expected


@pytest.mark.parametrize("name", REMEMBERED)
def test_later_files_are_read_as_the_log_was_unless_told_otherwise(name, model_file, cli, tmp_path):
    value, content, _ = READING[name]
    expected, remembering = plain_results(model_file), trained(tmp_path, content, **{name: value})
    assert by_functions(remembering, "log.csv", {}) == expected
    assert by_commands(cli, remembering, "log.csv", {}) == expected
    try:
        overruled = by_functions(remembering, "log.csv", {name: fields_of(Reading)[name].default})
    except DamfError:
        overruled = None
    assert overruled != expected


def test_an_option_that_nothing_uses_is_named(model_file, caplog):
    recbole_damf.load_model(model_file).predict(PLAIN, transform="log", propensity_column=4, user_column="user")
    recbole_damf.convert_table(PLAIN, "log", items_key=1, mcar_share=0.2, date_order="dmy")
    unused = [message.partition(".")[0].removeprefix("Not used: ") for message in caplog.messages]
    assert unused == ["--propensity-column, --transform", "--items-key", "--mcar-share", "--date-order"]


@pytest.mark.parametrize(
    "command", [*main.commands["convert"].commands, "simulate", "calibrate", "predict", "recommend"]
)
def test_each_flag_is_an_argument_that_help_describes_and_a_misspelt_one_gets_a_hint(command):
    if command in main.commands:
        function = getattr(recbole_damf, command, None) or getattr(recbole_damf.Recommender, command)
    else:
        function = getattr(recbole_damf, f"convert_{command.replace('-', '_')}")
    arguments = inspect.signature(function).parameters
    flags = {each.name for each in (main.commands.get(command) or main.commands["convert"].commands[command]).params}
    of_the_command = {"model_files", "pairs_file", "survey_file", "out"}
    if command == "simulate":
        of_the_command |= {"name", *fields_of(Output)}
    assert flags - of_the_command <= arguments.keys()
    assert all(f"\n    {name}: " in function.__doc__ for name in arguments.keys() - {"self"})
    with pytest.raises(SettingsError, match=r"Did you mean '(seed|sheet)'"):
        function(**{"seeed" if "seed" in arguments else "sheeet": 1})


READERS = {
    ".csv": pd.read_csv,
    ".txt": pd.read_csv,
    ".TSV": lambda file: pd.read_csv(file, sep="\t"),
    ".parquet": pd.read_parquet,
    ".jsonl": lambda file: pd.read_json(file, lines=True),
}


@pytest.mark.parametrize("suffix", READERS)
def test_a_table_has_the_format_that_its_suffix_names(suffix, model_file, cli, monkeypatch):
    monkeypatch.setattr("recbole_damf.metrics.top_lists.SCORES_PER_BLOCK", 200)
    dataset = ["--dataset=log", f"--data_path={Path(model_file).parent}"]
    for words in (["recommend", model_file], ["predict", model_file, saved(csv(PLAIN))], ["survey", *dataset]):
        cli(*words, "--out", file := f"{words[0]}{suffix}")
        expected = pd.read_csv(io.StringIO(cli(*words).stdout))
        pd.testing.assert_frame_equal(READERS[suffix](file).astype(expected.dtypes), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "line",
    [
        "recommend MODEL --out=lists.xlsx",
        "similar MODEL --item=501 --out=lists.csv.gz",
        "calibrate MODEL log.csv --out=new.onnx",
        "survey --dataset=log --out=survey.json",
        "diagnose --dataset=log --out=picture.svg",
        "tune --model=MF --dataset=log --out=best.json",
        "leaderboard --dataset=log --out=board.html",
    ],
)
def test_a_suffix_that_names_another_format_is_refused(line, model_file, cli):
    saved(csv(PLAIN))
    assert "cannot be written as" in cli(*line.replace("MODEL", model_file).split(), status=2).stderr
    assert not Path(line.rpartition("=")[2]).exists()


def test_a_rating_far_off_the_scale_is_refused_though_predictions_are_not_clipped():
    recbole_damf.convert_table(PLAIN, "log")
    model = recbole_damf.load_model(recbole_damf.train("MF", "log", epochs=2, clip_predictions=False)["model_file"])
    with pytest.raises(DamfError, match="99, are far off the model's scale of 1 to 5"):
        model.recommend(ratings=PLAIN[:3].assign(rating=[4, 99, 3]))
