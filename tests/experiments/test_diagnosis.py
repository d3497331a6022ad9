from dataclasses import replace

import pytest

from recbole_damf import diagnose, simulate
from tests.helpers import reverse_ratings


def test_a_biased_log_is_told_from_an_unbiased_one():
    biased, fair = simulate(users=500), simulate(users=500, by_rating=0, by_popularity=0, by_taste=0)
    found = diagnose(biased)
    truth = biased.training.train.values.mean() - biased.test.values.mean()
    assert found.findings.true_shift.value == pytest.approx(truth, abs=found.findings.true_shift.margin)
    assert "rate what they like" in str(found)
    assert found.picture.read_bytes().startswith(b"\x89PNG")
    text = str(diagnose(replace(fair, training=replace(fair.training, mcar=None))))
    assert "within chance" in text
    assert "no MCAR sample" in text
    assert "calibrate" not in text


def test_it_reads_no_test_rating_and_its_next_command_runs(tiny, cli):
    before = cli("diagnose", "--dataset=tiny").stdout
    reverse_ratings(tiny / "tiny.test.inter")
    assert cli("diagnose", "--dataset=tiny").stdout == before
    assert "uses the MCAR sample" in cli(*before.split("Next: recbole-damf ")[1].split()).stdout
