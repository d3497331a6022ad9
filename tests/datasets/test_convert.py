import hashlib
import http.server
import json
import shutil
import tarfile
import threading
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from recbole_damf import DataError, SettingsError, convert_coat, convert_table, convert_yahoo_r3
from recbole_damf.datasets.studies.coat import COAT_SHA256
from tests.helpers import contents, rows_of

RANDOM = np.random.default_rng(0)
LOG, UNIFORM = (RANDOM.integers(1, 6, (12, 9)) * (RANDOM.random((12, 9)) < 0.5) for _ in range(2))
ORIGINAL = "ydata-ymusic-rating-study-v1_0-{}.txt"


def triples(matrix, first_id=0):
    return sorted((str(u + first_id), str(i + first_id), float(matrix[u, i])) for u, i in np.argwhere(matrix))


def write_triples(folder, names, separator, first_id):
    folder.mkdir()
    for name, matrix in zip(names, (LOG, UNIFORM), strict=True):
        lines = (separator.join([user, item, f"{rating:g}"]) for user, item, rating in triples(matrix, first_id))
        (folder / name).write_text("\n".join(lines) + "\n")
    return folder


@pytest.fixture
def coat():
    """A made-up study in Coat's layout."""
    folder = Path("source/coat")
    (folder / "user_item_features").mkdir(parents=True)
    for name, matrix in {"train": LOG, "test": UNIFORM, "propensities": (LOG + 1) / 8}.items():
        np.savetxt(folder / f"{name}.ascii", matrix, "%g")
    np.savetxt(folder / "user_item_features/user_features.ascii", np.eye(2)[np.arange(12) % 2], "%d")
    (folder / "user_item_features/user_features_map.txt").write_text("gender:men\ngender:women\n")
    return folder


def assert_holds_the_study(folder, first_id=0):
    assert rows_of(folder, "train", "valid") == triples(LOG, first_id)
    assert rows_of(folder, "test", "mcar") == triples(UNIFORM, first_id)


def test_coat_keeps_every_rating_its_propensity_and_the_features(coat):
    conversion = convert_coat(coat)
    assert_holds_the_study(conversion.folder)
    train = pd.read_csv(conversion.folder / "coat.train.inter", sep="\t")
    assert (train["propensity:float"] == (train["rating:float"] + 1) / 8).all()
    assert (conversion.folder / "coat.user").read_text().splitlines()[1:3] == ["0\tmen", "1\twomen"]
    in_log = {row[:2] for row in triples(LOG)}
    assert conversion.pairs_in_log_and_test == sum(row[:2] in in_log for row in rows_of(conversion.folder, "test"))


def test_coat_from_an_archive_with_crlf_or_as_triples(coat):
    for file in coat.glob("*.ascii"):
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert_holds_the_study(convert_coat(shutil.make_archive("coat", "zip", "source")).folder)
    assert_holds_the_study(convert_coat(write_triples(Path("t"), ["user.txt", "random.txt"], ",", 0), "b").folder)


@pytest.mark.parametrize(
    ("names", "separator", "first_id"),
    [
        ([ORIGINAL.format("train"), ORIGINAL.format("test")], "\t", 1),
        (["train.txt", "test.txt"], "\t", 1),
        (["user.txt", "random.txt"], ",", 0),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
def test_every_form_of_yahoo_r3(names, separator, first_id, packed):
    source = write_triples(Path("made-up"), names, separator, first_id)
    (source / "readme.txt").write_text("About")
    if packed:
        with tarfile.open("dataset.tgz", "w:gz") as archive:
            archive.add(source)
    assert_holds_the_study(convert_yahoo_r3("dataset.tgz" if packed else source).folder, first_id)


def test_numbered_ids_may_be_written_as_decimals_but_not_as_words():
    source = write_triples(Path("made-up"), ["train.txt", "test.txt"], "\t", 1)
    np.savetxt(source / "train.txt", np.array(triples(LOG, 1), dtype=float))
    assert_holds_the_study(convert_yahoo_r3(source).folder, 1)
    (source / "test.txt").write_text("1 1 1\nn/a 2 3\n")
    with pytest.raises(DataError, match="line 2: the user 'n/a' is not a number"):
        convert_yahoo_r3(source, "other")


def test_a_sample_whose_ids_never_meet_the_logs_is_refused():
    log = pd.DataFrame(triples(LOG), columns=["user", "item", "rating"])
    with pytest.raises(DataError, match="no user in common"):
        convert_table(log, "log", log.assign(user=log["user"] + ".0"))


def test_an_archive_writes_nothing_outside_the_target(coat, tmp_path):
    with zipfile.ZipFile("coat.zip", "w") as archive:
        for name in ("train.ascii", "test.ascii"):
            archive.writestr(f"../{name}", (coat / name).read_text())
    assert_holds_the_study(convert_coat("coat.zip").folder)
    assert not list(tmp_path.parent.glob("*.ascii"))


def test_a_ragged_or_truncated_matrix_is_refused(coat):
    lines = (coat / "test.ascii").read_text().splitlines()
    (coat / "test.ascii").write_text("\n".join([*lines[:2], lines[2][:-2], *lines[3:]]))
    with pytest.raises(DataError, match=r"test.ascii, line 3: the matrix is ragged"):
        convert_coat(coat)
    (coat / "test.ascii").write_text("\n".join(lines[:-1]))
    with pytest.raises(DataError, match="truncated"):
        convert_coat(coat)


def test_splits_follow_the_seed_and_not_the_order_of_rows():
    frame = pd.DataFrame(triples(LOG), columns=["user", "item", "rating"])
    first = convert_table(frame, "log", out="a")
    assert contents(convert_table(frame[::-1], "log", out="b").folder) == contents(first.folder)
    assert rows_of(convert_table(frame, "log", out="c", seed=1).folder, "test") != rows_of(first.folder, "test")
    assert rows_of(first.folder, "train", "valid", "test") == triples(LOG)
    record = json.loads((first.folder / "log.json").read_text())
    assert (record["format_version"], record["split_seed"], record["uniform_test"]) == (3, 0, False)
    assert "as biased as the log" in str(first)


def test_overwriting_needs_a_flag_and_spares_other_files(coat):
    folder = convert_coat(coat).folder
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(DataError, match="--overwrite"):
        convert_coat(coat)
    convert_table(pd.DataFrame(triples(LOG)), "coat", overwrite=True)
    assert (folder / "notes.txt").read_text() == "mine"
    assert not (folder / "coat.mcar.inter").exists()


@pytest.mark.parametrize("name", ["../up", "a/b", "", ".", "ml-100k"])
def test_a_name_is_no_path(coat, name):
    with pytest.raises(SettingsError):
        convert_coat(coat, name)


@pytest.fixture
def server(coat, tmp_path):
    shutil.make_archive("coat", "zip", "source")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_a_download_is_checked_and_shows_the_licence(server, coat, cli, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert "checksum" in cli("convert", "coat", f"{server}/coat.zip", "--download", status=2).stderr
    assert "404" in cli("convert", "coat", f"{server}/gone.zip", "--download", status=2).stderr
    assert not Path("dataset").exists()
    for name in COAT_SHA256:
        monkeypatch.setitem(COAT_SHA256, name, hashlib.sha256((coat / name).read_bytes()).hexdigest())
    assert "CC BY-NC 4.0" in cli("convert", "coat", f"{server}/coat.zip", "--download").output
    assert_holds_the_study(Path("dataset/coat"))


def test_real_coat_has_its_published_counts_and_checksums(shared_data):
    conversion = convert_coat(shared_data / "coat")
    assert conversion.counts == {"train": 6264, "valid": 696, "test": 4408, "mcar": 232}
    for name, checksum in COAT_SHA256.items():
        content = (shared_data / "coat" / name).read_bytes().replace(b"\r\n", b"\n")
        assert hashlib.sha256(content).hexdigest() == checksum
