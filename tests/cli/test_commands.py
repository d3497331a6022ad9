import csv
import io
import json
import shutil
from pathlib import Path

import pytest

import recbole_damf
from tests.helpers import python

IDS = ["007", "7", "NA", 'é,"x"', "=1+1", "@a", "-5", "+x"]


def table(text):
    return list(csv.reader(io.StringIO(text)))


@pytest.fixture
def model_file(cli):
    rows = [(user, item, (3 * u + i) % 11) for u, user in enumerate(IDS) for i, item in enumerate(IDS) if u != i]
    with Path("log.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("Customer", "Product", "Score"), *rows])
    assert (
        "user = 'Customer', item = 'Product', rating = 'Score'"
        in cli("convert", "table", "log.csv", "--name=own").stdout
    )
    return json.loads(cli("train", "--dataset=own", "--json").stdout)["model_file"]


def test_from_a_users_file_to_recommendations_that_are_no_formulas(cli, model_file):
    header, *rows = table(cli("recommend", model_file).stdout)
    shown = ["007", "7", "NA", 'é,"x"', "'=1+1", "'@a", "-5", "'+x"]
    assert header == ["user_id", "rank", "item_id", "score"]
    assert sorted(row[:3] for row in rows) == sorted([name, "1", name] for name in shown)
    cli("recommend", model_file, "--user", "007", "-k", 1, "--out", "top.csv")
    assert table(Path("top.csv").read_text())[1][:3] == ["007", "1", "007"]


def test_a_model_reloaded_in_a_new_process_predicts_exactly_as_before(cli, model_file, tmp_path):
    here = cli("predict", model_file, "log.csv").stdout
    expected = recbole_damf.load_model(model_file).predict("log.csv")["prediction"].tolist()
    assert table(here)[0] == ["user_id", "item_id", "prediction"]
    assert [float(row[2]) for row in table(here)[1:]] == pytest.approx(expected, rel=1e-6)
    shutil.rmtree("dataset")
    assert python("-m", "recbole_damf", "predict", tmp_path / model_file, tmp_path / "log.csv", cwd="/").stdout == here


def test_train_takes_recboles_flags_and_prints_one_json_object(tiny, tmp_path):
    Path("a.yaml").write_text("epochs: 3\nbeta: 0.5\n")
    Path("b.yaml").write_text("beta: 0.01\n")
    flags = ["-m", "DAMF", "-d", "tiny", "--config_files=a.yaml b.yaml", "--metrics=['MAE']", "--embedding_size", "2"]
    run = python("-m", "recbole_damf", "train", *flags, "--json")
    result = json.loads(run.stdout)
    assert {"best_valid_score", "valid_score_bigger", "best_valid_result", "fit_seconds"} < set(result)
    assert [result["settings"][key] for key in ("epochs", "beta", "embedding_size")] == [3, 0.01, 2]
    assert list(result["test_result"]) == ["mae"]
    assert run.stderr.endswith(f"Saved the model to {result['model_file']}\n")
    assert {path.name for path in tmp_path.iterdir()} == {"a.yaml", "b.yaml", "dataset", "saved"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train --dataset=absent", "There is no dataset"),
        ("train --model=DAMF", "Name the dataset"),
        ("train --dataset=tiny --model=DAMFF", "Did you mean 'DAMF'"),
        ("train --dataset=tiny --epoch=3", "Did you mean 'epochs'"),
        ("train --dataset=tiny --colour=red", "Unknown setting 'colour'"),
        ("train --dataset=tiny --beta=much", "beta='much'"),
        ("train --dataset=tiny --nproc=2", "--lightning.devices=2"),
        ("train --dataset=tiny --learning_rate=1e9", "diverged"),
        ("train --dataset=tiny --config_files=absent.yaml", "no config file"),
        ("train --dataset=tiny --resume=absent.ckpt", "absent.ckpt"),
        ("train --dataset=tiny --resume=dataset/tiny/tiny.json", "not a recbole-damf checkpoint"),
        ("train --dataset=tiny --checkpoint_dir=dataset/tiny/tiny.json", "Cannot write"),
        ("train --dataset=tiny --model=BPR --data_path=absent", "cannot load absent/tiny"),
        ("train --dataset=tiny --eval_batch_size=0", "eval_batch_size=0"),
        ("train --dataset=tiny --lightning.callbacks=x", "not a pytorch_lightning.Callback"),
        ("train --dataset=tiny --model=FM --show_progress=false", "'label'"),
        ("leaderboard --dataset=tiny --metrics=mse", "has no `metrics`"),
        ("train tiny", "--key=value"),
        ("tune --dataset=tiny --model=NeuMF", "declares no ranges"),
        ("tune --dataset=tiny --model=MF --trials=0", "trials=0"),
        ("leaderboard --dataset=tiny --topk=five", "topk"),
        ("convert table absent.csv --name=x", "Cannot read"),
        ("convert coat", "--download"),
        ("convert yahoo-r3 dataset", "does not hold the dataset"),
        ("simulate --name=tiny", "--overwrite"),
        ("recommend dataset/tiny/tiny.json", "not a recbole-damf model file"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(tiny, cli, command, message):
    result = cli(*command.split(), status=2)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("Error: ")) == ("", 1)


def test_help_and_convert_stay_light(tiny):
    code = (
        "import sys\nfrom recbole_damf.cli.main import main\n"
        "main(['--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'pandas', 'torch'} & set(sys.modules)\n"
        "main(['convert', 'table', 'dataset/tiny/tiny.train.inter', '--name=again'], standalone_mode=False)\n"
        "assert not {'torch', 'recbole'} & set(sys.modules)\n"
    )
    assert "Wrote dataset/again" in python("-c", code).stdout


def test_the_demo_shows_the_main_models_and_writes_nothing(cli, tmp_path):
    output = cli("demo").stdout
    errors = {line.split("  ")[1]: line[2:].split("  ", 1)[1].split()[0] for line in output.splitlines() if "[" in line}
    assert {"BayesMF", "DAMF", "AllRank", "MF_IPS", "MF_DR"} <= set(errors)
    assert float(errors["DAMF"]) < float(errors["MF_IPS"])
    assert "convert coat --download" in output
    genres = [line.rpartition("(")[2] for line in output.partition("favourite films:")[2].splitlines() if "(" in line]
    assert len(genres) == 8
    assert genres[3:6] == genres[:3]
    assert not list(tmp_path.iterdir())
