import multiprocessing
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import optuna
import pytest
import yaml
from optuna.distributions import FloatDistribution
from optuna.storages.journal import JournalFileBackend, JournalStorage

import recbole_damf
from recbole_damf import SettingsError, TrainingError, tune
from recbole_damf.training.distributed.ranks import RankError
from recbole_damf.tuning import tune as tuning
from recbole_damf.tuning.shared_study import Goal, SharedStudy
from tests.helpers import FIXTURES, fit

from recbole.quick_start import run_recbole

QUICK = {"epochs": 8, "trials": 7}
SPACE = {"x": FloatDistribution(0, 1)}


def test_the_defaults_come_first_and_the_yaml_reproduces_the_best_trial(tiny):
    result = tune("DAMF", "tiny", **QUICK)
    default = recbole_damf.train("DAMF", "tiny", epochs=8)
    assert result.trials[0]["score"] == pytest.approx(default["best_valid_score"], abs=1e-4)
    assert result.score == min(trial["score"] for trial in result.trials)
    assert (set(result.settings), result.uses_mcar) == ({"embedding_size", "reg_weight"}, False)
    for run in (recbole_damf.train(config_files=result.file), run_recbole(config_file_list=[result.file])):
        assert run["best_valid_score"] == pytest.approx(result.score, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"tune_strength": True}, {"objective": "mcar"}])
def test_changing_the_test_ratings_changes_no_tuned_setting(study, options):
    changed = replace(study, test=replace(study.test, values=6 - study.test.values))
    first, second = (tune("DAMF", each, out=out, **QUICK, **options) for each, out in ((study, "a"), (changed, "b")))
    assert first.trials == second.trials
    assert ("beta" in first.settings) == bool(options)
    assert first.uses_mcar == ("objective" in options) == ("tuned_on_mcar" in yaml.safe_load(first.file.read_text()))


def test_ips_is_judged_by_its_weighted_error(study):
    data, fitted = study.training, fit("MF_IPS", study.training, epochs=8)
    errors = (fitted.predictor.to_rating(fitted.predictor.score_of(data.valid)).numpy() - data.valid.values) ** 2
    counts = (data.train.items[:, None] == data.valid.items).sum(0).clip(min=0.1 * data.density * 60)
    assert tune("MF_IPS", study, epochs=8, trials=1).score == pytest.approx(
        (errors / counts).sum() / (1 / counts).sum(), rel=1e-3
    )


def test_an_interrupted_study_resumes_to_the_same_trials(study, monkeypatch):
    whole, calls, real_fit = tune("MF", study, out="whole", **QUICK), [], tuning.fit

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return real_fit(*arguments)

    monkeypatch.setattr(tuning, "fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tune("MF", study, **QUICK)
    (journal,) = Path("tuning").glob("*.journal")
    with journal.open("a") as file:
        file.write('{"op_code": 4, "half a li')
    assert tune("MF", study, **QUICK).trials == whole.trials
    assert len(calls) == 8
    assert len(optuna.load_study(study_name=None, storage=JournalStorage(JournalFileBackend(str(journal)))).trials) == 7


def test_workers_share_a_study_and_take_over_from_a_dead_one(tmp_path):
    if not (child := os.fork()):
        SharedStudy(tmp_path / "s.journal", SPACE, 0).run(lambda _: os._exit(0), {"x": 0.5}, 12, "")
    os.waitpid(child, 0)
    calls = []

    def work(_):
        trials = SharedStudy(tmp_path / "s.journal", SPACE, 0).run(
            lambda v: calls.append(v) or v["x"], {"x": 0.5}, 12, ""
        )
        return [trial.value for trial in trials]

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(work, range(3)))
    assert results[0] == results[1] == results[2]
    assert len(calls) == len(set(results[0])) == 12


def test_a_trial_that_diverges_is_recorded_and_the_study_goes_on(study):
    result = tune("MF", study, search={"learning_rate": {"low": 1e3, "high": 1e4}}, epochs=8, trials=3)
    assert [trial["score"] is None for trial in result.trials] == [False, True, True]
    assert "diverged" in result.trials[1]["error"]
    with pytest.raises(TrainingError, match="Every trial failed"):
        tune("MF", study, learning_rate=1e4, trials=2)


def test_given_settings_are_held_and_a_files_are_the_start(study):
    Path("start.yaml").write_text("embedding_size: 3\n")
    assert tune("MF", study, "start.yaml", epochs=2, trials=1).trials[0]["settings"]["embedding_size"] == 3
    assert list(tune("MF", study, embedding_size=3, epochs=2, trials=1).settings) == ["reg_weight"]
    with pytest.raises(SettingsError, match="nothing to tune"):
        tune("MF", study, embedding_size=3, reg_weight=0.1)


def test_a_named_range_is_searched_even_for_a_strength(study):
    search = {"beta": {"low": 0.2, "high": 0.3}}
    result = tune("DAMF", study, search=search, epochs=2, trials=2)
    assert 0.2 <= result.trials[1]["settings"]["beta"] <= 0.3
    with pytest.raises(SettingsError, match="both held fixed and named"):
        tune("DAMF", study, search=search, beta=0.1)


def test_a_recbole_metric_is_maximised_and_the_yaml_reproduces_it(tiny):
    result = tune("MF", "tiny", valid_metric="Recall@10", stopping_step=1, eval_step=2, epochs=6, trials=3)
    scores = [trial["score"] for trial in result.trials]
    assert min(scores) < max(scores) == result.score
    assert recbole_damf.train(config_files=result.file)["best_valid_score"] == pytest.approx(result.score, abs=1e-4)


def test_a_failure_of_the_ranks_is_never_stored(tmp_path):
    def fail(values):
        raise RankError("Rank 1 died.")

    with pytest.raises(RankError):
        SharedStudy(tmp_path / "s.journal", SPACE, 0).run(fail, {"x": 0.5}, 1, "")
    assert SharedStudy(tmp_path / "s.journal", SPACE, 0).run(lambda v: v["x"], {"x": 0.5}, 1, "")[0].value == 0.5


def test_a_journal_of_the_first_release_opens_and_goes_on(tmp_path):
    journal = Path(shutil.copy(FIXTURES / "v1" / "study.journal", tmp_path))
    trials = SharedStudy(journal, SPACE, 0).run(lambda values: -1.0, {"x": 2}, 4, "")
    assert [trial.value for trial in trials] == [None, pytest.approx(0.973223), pytest.approx(0.563314), -1]


def test_a_study_is_resumed_only_by_what_judges_trials_alike(tiny):
    def journals_after(**settings):
        tune("MF", "tiny", epochs=2, trials=1, **settings)
        return len(list(Path("tuning").glob("*.journal")))

    assert journals_after() == journals_after(log_step=1, lightning={"logger": "csv"}) == 1
    assert journals_after(objective="mcar") == 2
    assert journals_after(valid_metric="mae") == 3
    assert journals_after(valid_metric="Recall@5") == 4
    assert journals_after(valid_metric="Recall@5", eval_args={"mode": "uni5"}) == 5


def test_trials_on_the_log_are_not_calibrated_and_those_on_the_sample_are_not_weighted(study):
    def score(model, **settings):
        return tune(model, study, epochs=3, trials=1, **settings).score

    assert score("MF", calibrate=True) == score("MF")
    data, predictor = study.training, fit("MF_IPS", study.training, epochs=3).predictor
    errors = predictor.predictions_of(data.mcar).numpy() - data.mcar.values
    assert score("MF_IPS", objective="mcar") == pytest.approx((errors**2).mean(), rel=1e-5)


def test_the_leaderboard_tunes_and_stops_by_a_recbole_metric(study):
    settings = {"valid_metric": "Recall@10", "stopping_step": 1, "eval_step": 2, "epochs": 4}
    board = recbole_damf.leaderboard(study, models=["MF"], seeds=1, tune=True, trials=1, curves=False, **settings)
    assert [row.get("error") for row in board.rows if row["name"] == "MF"] == [None]


@pytest.mark.parametrize("correction", [{"uniform_mean": 1.5}, {"propensity": "column"}])
def test_the_log_does_not_judge_a_correction_of_the_level(correction, study):
    plain, corrected = (tune("BayesMF", study, trials=1, epochs=3, **settings) for settings in ({}, correction))
    assert corrected.score == plain.score


def test_optuna_shows_a_ranking_metric_with_its_sign_and_name(study):
    result = tune("MF", study, valid_metric="graded_ndcg@5", epochs=3, trials=3)
    journal = JournalFileBackend(str(next(Path("tuning").glob("*.journal"))))
    shown = optuna.load_study(study_name=None, storage=JournalStorage(journal))
    assert shown.best_value == result.score == max(trial["score"] for trial in result.trials) > 0
    assert shown.metric_names == ["graded_ndcg@5 on validation"]


def test_a_journal_of_negated_scores_goes_on(tmp_path):
    journal = Path(shutil.copy(FIXTURES / "v1" / "study.journal", tmp_path))
    trials = SharedStudy(journal, SPACE, 0, Goal("gain", True)).run(lambda values: 0.25, {"x": 2}, 4, "")
    assert [trial.value for trial in trials] == [None, pytest.approx(-0.973223), pytest.approx(-0.563314), 0.25]
    stored = optuna.load_study(study_name=None, storage=JournalStorage(JournalFileBackend(str(journal))))
    assert stored.best_value == -0.25


def test_a_journal_of_true_scores_goes_on(tmp_path):
    journal = Path(shutil.copy(FIXTURES / "v4" / "study.journal", tmp_path))
    trials = SharedStudy(journal, SPACE, 0, Goal("gain", True)).run(lambda values: 0.25, {"x": 2}, 4, "")
    assert [trial.value for trial in trials] == [0.5, 0.9732, 0.5633, 0.25]


def test_a_range_may_be_a_list_of_choices(cli, tiny):
    search = "--search={embedding_size: [3, 7], start_at_mean: [true, false]}"
    cli("tune", "--model=MF", "--dataset=tiny", "--epochs=2", "--trials=6", search, "--storage=sqlite:///s.db")
    trials = optuna.load_study(study_name=None, storage="sqlite:///s.db").trials
    assert {trial.params["embedding_size"] for trial in trials[1:]} == {3, 7}
    assert not list(Path("tuning").glob("*.journal"))
    with pytest.raises(SettingsError, match="embedding_size=0"):
        tune("MF", "tiny", search={"embedding_size": [0, 7]})
    with pytest.raises(SettingsError, match="cannot open the storage"):
        tune("MF", "tiny", storage="nonsense")


@pytest.mark.parametrize("folders", ["aa", "ab"])
def test_two_processes_share_a_database_with_or_without_a_folder(folders, tmp_path):
    def objective(values):
        with Path("calls").open("a") as file:
            file.write(f"{os.getpid()}\n")
        time.sleep(0.1)
        return values["x"]

    def work(folder):
        shared = SharedStudy(tmp_path / folder / "s.journal", SPACE, 0, storage="sqlite:///s.db")
        return shared.run(objective, {"x": 0.5}, 12, "")

    optuna.storages.RDBStorage("sqlite:///s.db")
    workers = [multiprocessing.get_context("fork").Process(target=work, args=[folder]) for folder in folders]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0, 0]
    assert [trial.user_attrs["slot"] for trial in work("c")] == list(range(12))
    calls = Path("calls").read_text().split()
    assert len(set(calls)) == 2
    assert len(calls) == 12 if folders == "aa" else len(calls) < 24
