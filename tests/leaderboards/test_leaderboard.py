import csv
import json
import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import entropy

import recbole_damf
from recbole_damf import SettingsError, leaderboard
from recbole_damf.bridge.config.files import read_configs
from recbole_damf.leaderboards.entries import make_entries
from recbole_damf.leaderboards.outcomes import Fits
from tests.helpers import ROOT, fit

QUICK = {"epochs": 5, "seeds": 2, "curves": False}
module = import_module("recbole_damf.leaderboards.runner")


def by_name(board):
    return {row["name"]: row for row in board.rows}


def timeless(board):
    return re.sub(r'"fit_seconds": [^,}]+', "", json.dumps(board.content))


@pytest.fixture
def fits(monkeypatch):
    """The names of the entries that were trained."""
    names, outcome = [], Fits.outcome
    monkeypatch.setattr(
        Fits, "outcome", lambda self, entry, *rest: names.append(entry.name) or outcome(self, entry, *rest)
    )
    return names


def test_the_default_board_has_the_main_methods_the_trivial_rows_and_every_format(tiny):
    board, study = leaderboard("tiny", epochs=5, seeds=2, threshold=4), recbole_damf.load_dataset("tiny")
    rows = by_name(board)
    assert {"MF", "DAMF", "DAMF (beta=auto)", "AllRank", "MF_IPS", "MF_DR", "CausE"} <= set(rows)
    assert {"User and item biases", "Log mean", "MCAR sample mean", "Popularity", "Random order"} <= set(rows)
    assert sum(row["kind"] == "method" for row in board.rows) <= 15
    marked = [row["uses_mcar"] for row in board.rows]
    assert marked == sorted(marked)
    assert all(row["uses_mcar"] == bool(re.search("CausE|calibrate|bayes|MCAR", name)) for name, row in rows.items())

    alone = [recbole_damf.train("DAMF", "tiny", epochs=5, seed=seed)["test_result"] for seed in (2020, 2021)]
    for key in alone[0]:
        assert rows["DAMF"]["mean"][key] == pytest.approx(np.mean([run[key] for run in alone]), abs=1e-4)
        assert rows["DAMF"]["std"][key] == pytest.approx(np.std([run[key] for run in alone], ddof=1), abs=1e-4)
        difference = rows["DAMF"]["difference"][key]
        assert difference["low"] <= difference["mean"] <= difference["high"]
    constant = np.mean((study.test.values - study.training.train.values.mean()) ** 2)
    assert (rows["Log mean"]["mean"]["mse"], rows["Log mean"]["mean"]["auc"]) == pytest.approx((constant, 0.5))

    sample_mean = np.mean((study.test.values - study.training.mcar.values.mean()) ** 2)
    assert rows["MCAR sample mean"]["mean"]["mse"] == pytest.approx(sample_mean)
    in_table = board.to_frame().set_index("name").loc["DAMF"]
    for column, part in {"mse_diff": "mean", "mse_diff_low": "low", "mse_diff_high": "high"}.items():
        assert in_table[column] == rows["DAMF"]["difference"]["mse"][part]

    stored = json.loads(Path("leaderboard/tiny/leaderboard.json").read_text())
    assert stored["rows"] == board.rows
    assert (len(stored["runs"]), stored["dataset"]["hash"]) == (2 * len(rows), study.fingerprint)
    shares = stored["dataset"]["distributions"]
    assert shares["kl_divergence"] == pytest.approx(entropy(shares["shares"]["train"], shares["shares"]["test"]))
    assert len(stored["curves"]["training"]["bound"]) == len(stored["curves"]["training"]["test_mse"]) == 5
    for suffix in ("csv", "md", "tex", "html"):
        assert "simulated" in Path(f"leaderboard/tiny/leaderboard.{suffix}").read_text()
    links = re.findall(r'(?:src|href)="([^"]{0,5})', Path("leaderboard/tiny/leaderboard.html").read_text())
    assert links == ["data:", "#prot", *["data:"] * 4]


@pytest.mark.parametrize("options", [{}, {"tune": True, "trials": 3}])
def test_an_interrupted_leaderboard_resumes_to_the_same_result(study, monkeypatch, fits, options):
    options = {"models": ["DAMF", "CausE"], **QUICK, **options}
    whole, counting = leaderboard(study, out="whole", **options), Fits.outcome
    fits.clear()

    def interrupted(*arguments):
        if len(fits) == 3:
            raise KeyboardInterrupt
        return counting(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Fits, "outcome", interrupted)
        leaderboard(study, **options)
    assert timeless(leaderboard(study, **options)) == timeless(whole)
    assert len(fits) == 6


def test_changed_data_or_settings_and_damaged_runs_are_never_served(study, fits):
    options = QUICK | {"models": ["MF"], "seeds": 1}
    first = leaderboard(study, **options)
    leaderboard(study, topk=[3], **options)
    assert len(fits) == 1
    (run,) = Path("leaderboard/simulated/runs").iterdir()
    run.write_bytes(run.read_bytes()[:-9])
    assert timeless(leaderboard(study, **options)) == timeless(first)
    leaderboard(study, embedding_size=2, **options)
    leaderboard(replace(study, test=study.test[1:]), **options)
    leaderboard(replace(study, training=replace(study.training, train=study.training.train[1:])), **options)
    assert len(fits) == 5


def test_a_failed_run_shows_as_failed_and_the_rest_go_on(study):
    log_only = replace(study, training=replace(study.training, mcar=None))
    board = leaderboard(log_only, models=["CausE", "DAMF:learning_rate=1e9", "AllRank"], **QUICK)
    failed = {row["name"]: row["mean"] for row in board.rows if row["status"] == "failed"}
    assert list(failed.values()) == [{}, {}]
    assert by_name(board)["AllRank"]["status"] == "ok"
    assert "needs a uniformly sampled" in str(board)


def test_stock_models_are_ranked_on_the_same_items(study, tmp_path):
    # So set, RecBole's Pop counts each rating once.
    pop = {"model": "Pop", "name": "Pop", "train_batch_size": 1, "epochs": 1, "train_neg_sample_args": None}
    rows = by_name(leaderboard(study, models=["BPR", "LightGCN", "EASE", pop], **QUICK))
    stock = [row for row in rows.values() if row["kind"] == "stock"]
    assert [list(row["mean"]) for row in stock] == [["graded_ndcg@5", "graded_recall@5"]] * 4
    assert rows["Pop"]["mean"] == pytest.approx(rows["Popularity"]["mean"])
    assert [path.name for path in tmp_path.iterdir()] == ["leaderboard"]


def test_names_from_users_stay_text(study):
    name = "=A1 <b>|\\input{x} $_&\n*"
    folder = leaderboard(study, models=[{"model": "DAMF", "name": name}], epochs=2, seeds=1).folder
    texts = {suffix: (folder / f"leaderboard.{suffix}").read_text() for suffix in ("md", "tex", "html")}
    assert "<b>" not in texts["html"]
    assert r"=A1 &lt;b&gt;\|\\input{x} \$\_&amp; \*" in texts["md"]
    assert r"\textless{}b\textgreater{}\textbar{}\textbackslash{}input\{x\} \$\_\& {*}" in texts["tex"]
    with (folder / "leaderboard.csv").open(newline="") as file:
        assert f"'{name}" in [row["name"] for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": ["DAMFF"]}, "Did you mean 'DAMF'"),
        ({"models": ["DAMF:bta=1"]}, "Did you mean 'beta'"),
        ({"models": ["DAMF", "DAMF"]}, "own `name`"),
        ({"models": ["EASE:regweight=1"]}, "Did you mean 'reg_weight'"),
        ({"models": ["no_such.Model"]}, "Cannot import"),
        ({"models": ["EASE"], "tune": True, "search": {"depth": [1]}}, "no model on this board"),
        ({"models": ["bpr"]}, "Did you mean 'BPR'"),
        ({"models": [{"model": "DAMF", "search": {"beta": 3}}]}, "search"),
        ({"seedz": 3}, "Did you mean 'seed"),
    ],
)
def test_mistakes_are_refused_before_any_fit(study, fits, options, message):
    with pytest.raises(SettingsError, match=message):
        leaderboard(study, **options)
    assert not fits


@pytest.mark.parametrize("file", sorted(path.name for path in (ROOT / "configs/leaderboard").iterdir()))
def test_the_papers_experiments_run(study, file):
    assert len(make_entries(read_configs(f"leaderboard/{file}")["models"], {}, True)) == 13
    board = leaderboard(study, f"leaderboard/{file}", epochs=1, steps_per_epoch=2, seeds=1, trials=2, curves=False)
    assert [row["status"] for row in board.rows] == ["ok"] * 18


@pytest.mark.parametrize("objective", ["valid", "mcar"])
def test_a_row_is_marked_just_where_the_mcar_sample_tuned_it(study, objective):
    board = leaderboard(study, models=["MF"], tune=True, trials=1, objective=objective, epochs=2, seeds=1, curves=False)
    records = [by_name(board)["MF"], board.content["runs"][0]]
    assert [record["uses_mcar"] for record in records] == [objective == "mcar"] * 2
    assert not by_name(board)["Log mean"]["uses_mcar"]


def test_a_reused_run_shows_the_settings_that_were_asked_for(study, fits):
    for log_step in (1, 2):
        board = leaderboard(study, models=["MF"], log_step=log_step, **QUICK)
        assert board.content["runs"][0]["settings"]["log_step"] == log_step
    assert len(fits) == 2


def test_arguments_win_over_the_config_even_where_they_are_the_default(study):
    Path("board.yaml").write_text("{models: [MF], seeds: 1, epochs: 1, curves: false, topk: 3, threshold: 4}")
    from_file = leaderboard(study, "board.yaml").content["protocol"]
    given = leaderboard(study, "board.yaml", topk=5, threshold=None).content["protocol"]
    assert [(each["topk"], each["threshold"]) for each in (from_file, given)] == [([3], 4), ([5], None)]


def test_the_board_ranks_by_scores_and_measures_errors_on_clipped_predictions(study):
    settings = {"epochs": 30, "reg_weight": 0.0, "embedding_size": 8}
    predictor, test = fit("MF", study.training, **settings).predictor, study.test
    assert (predictor.score_of(test) > 5).sum() > 5
    found = by_name(leaderboard(study, models=["MF"], seeds=1, curves=False, **settings))["MF"]["mean"]
    expected = predictor.evaluate(test, ["mse", "graded_ndcg@5"])
    assert {key: found[key] for key in expected} == pytest.approx(expected)
