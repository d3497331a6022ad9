"""The manual shows what the commands really print, and its reference leaves nothing out."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import recbole_damf
from recbole_damf.methods.registry import METHODS
from tests.helpers import ROOT

DECIMAL = re.compile(r"[-+]?\d+\.\d+")
# Another CPU rounds otherwise, which can send BayesMF's sampler down another path, as another seed does.
TOLERANCE = {"abs": 0.05, "rel": 0.025}


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def steps_of(page):
    """The commands of each shell block that is followed by output, and that output."""
    return re.findall(r"```sh\n([^`]*)```\s*```text\n([^`]*)```", (ROOT / page).read_text(encoding="utf-8"))


def run(cli, line):
    program, *words = shlex.split(line, comments=True)
    assert program == "recbole-damf"
    return cli(*(next(Path().glob(word)) if "*" in word else word for word in words)).output


def without_times(text):
    text = re.sub(r"\d{8}-\d{6}-[0-9a-f]{6}", "TIME", text)
    # A slow machine also draws progress bars, which end in a carriage return.
    text = re.sub(r"[^\n]*\r", "", text)
    return " ".join(re.sub(r"Trained in \S+ s", "Trained", text).split())


def agrees(shown, printed):
    """Words and counts must be equal, and decimals close. Three dots stand for any lines."""
    shown = without_times(shown)
    parts = [f"({DECIMAL.pattern})".join(map(re.escape, DECIMAL.split(part.strip()))) for part in shown.split("...")]
    found = re.fullmatch(".*?".join(parts), without_times(printed))
    expected = [float(number) for number in DECIMAL.findall(shown)]
    return bool(found) and [float(number) for number in found.groups()] == pytest.approx(expected, **TOLERANCE)


def test_only_times_and_last_digits_may_differ():
    shown = "Trained in 2.0 s.\n...\n1,Orbiting,4.31"
    assert agrees(shown, "Trained in 19.5 s.\nmore\nlines\n1,Orbiting,4.33\n")
    for last in ("1,Orbiting,4.51", "2,Orbiting,4.31", "1,Riders,4.31", "1,Orbiting,4.31\nmore"):
        assert not agrees(shown, f"Trained in 2.0 s.\n{last}")


@pytest.mark.slow
@pytest.mark.parametrize(("page", "n_steps"), [("docs/tutorial.md", 9), ("README.md", 1)])
def test_the_output_that_is_shown_is_real_and_has_no_warning(cli, page, n_steps):
    shutil.copytree(ROOT / "examples", "examples")
    steps = steps_of(page)
    assert len(steps) == n_steps
    for commands, shown in steps:
        outputs = [run(cli, line) for line in commands.splitlines()]
        assert agrees(shown, outputs[-1]), outputs[-1]
        assert "Warning" not in "".join(outputs)


def test_the_tutorials_answers_are_to_its_survey():
    films = ROOT / "examples/films"
    recbole_damf.convert_table(films / "ratings.csv", "films", items=films / "films.csv")
    answers = pd.read_csv(films / "answers.csv", dtype=str).drop(columns="rating")
    assert recbole_damf.survey("films").pairs.drop(columns="rating").to_numpy().tolist() == answers.to_numpy().tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("page", "printed"), [("docs/new-method.md", "Pessimist"), ("docs/python.md", "title")])
def test_the_python_in_the_guides_runs(page, printed, capsys):
    shutil.copytree(ROOT / "examples", "examples")
    (code,) = blocks_of(page, "python")
    Path("guide.py").write_text(code)
    try:
        runpy.run_path("guide.py", run_name="__main__")
    finally:
        METHODS.pop("Pessimist", None)
    assert printed in capsys.readouterr().out


def test_the_reference_has_every_public_name_and_command():
    reference = runpy.run_path(str(ROOT / "docs/reference.py"))
    documented = re.findall(r":: recbole_damf\.(\w+)\n", reference["api"]())
    assert sorted([*documented, "__version__"]) == sorted(recbole_damf.__all__)
    commands = reference["commands"]()
    assert all(text in commands for text in ("## convert table", "## leaderboard", "`--explain`"))


def test_a_biased_test_is_mentioned_only_where_a_debiased_model_is_scored_on_it(cli):
    cli("convert", "table", ROOT / "examples/ratings.csv", "--name=shop")
    for command in ("diagnose --epochs=5", "survey", "train --model=BayesMF --epochs=25"):
        assert "Warning" not in cli(*command.split(), "--dataset=shop").output
    output = cli("train", "--model=DAMF", "--dataset=shop", "--epochs=5").output
    assert output.count("Warning") == output.count("not uniformly sampled") == 1


def test_a_metric_that_is_left_out_gets_one_warning_if_it_was_asked_for(cli):
    cli("convert", "table", ROOT / "examples/ratings.csv", "--name=shop")
    output = cli("train", "--model=MF", "--dataset=shop", "--epochs=5", "--metrics=[mse,graded_recall]").output
    assert output.count("Warning") == output.count("Left out of the test result: graded_recall@5") == 1
