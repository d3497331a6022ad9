"""A flag that a message advises exists on the command, applies to the file, and was not already given."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from recbole_damf import DataError, load_dataset
from recbole_damf.cli.main import main
from tests.helpers import FIXTURES, ROOT
from tests.io.logs import ITEMS, LOG, STARS, USERS, headed, headerless, saved, workbook

FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]+")
CLEAN = LOG.to_csv(index=False)
CATALOGUE = pd.DataFrame({"item": range(501, 526), "shelf": ["a", "b", "c", "d", "e"] * 5})


FAULTS = {
    "a bad row": CLEAN + "1,,3,4\n",
    "only bad rows": headed({"user": USERS, "item": ITEMS, "rating": "good"}),
    "repeats": CLEAN + "1,501,1,0\n1,501,2,0\n",
    "unknown names": headed({"a": USERS, "b": ITEMS, "c": STARS}),
    "twin names": CLEAN.replace("time", "item"),
    "a matrix": LOG.pivot(index="user", columns="item", values="rating").to_csv(),
    "two sheets": workbook(A=LOG[:20], B=LOG[:20]),
    "Cyrillic": (CLEAN + "Иван,Отлично,1,0\n").encode("cp1251"),
    "undefined bytes": CLEAN.encode() + b"\x98\x81\x98\x81,1,1,0\n",
    "another separator": headerless(USERS, ITEMS, STARS, separator="#"),
    "times third": headerless(USERS, ITEMS, LOG["time"], STARS, STARS),
    "codes": headed({"user": USERS, "item": ITEMS, "rating": STARS.replace({1: 0, 2: 99})}),
    "open dates": headed({"user": 1, "item": 501, "rating": [1, 2], "date": ["01/02/2024", "02/01/2024"]}),
    "a bad propensity": headed({"user": USERS, "item": ITEMS, "rating": STARS, "propensity": 2}),
    "other ids": "item,shelf\nx,a\ny,b\n",
}
MODEL = shlex.quote(str(FIXTURES / "v1/model.pth"))
TABLE = "convert table --name=log --overwrite"
COMMANDS = [
    f"{TABLE} faulty",
    f"{TABLE} faulty --skip-bad-rows --encoding=cp1251 --missing-value=0 --split=time --separator=;",
    f"{TABLE} clean --items=faulty",
    f"{TABLE} clean --items=faulty --items-key=item --skip-bad-rows --sheet=A",
    "convert yahoo-r3 . --overwrite",
    "convert cm100k faulty --overwrite --encoding=cp1251",
    "convert kuairec . --overwrite",
    f"predict {MODEL} faulty",
    f"predict {MODEL} clean --ratings=faulty",
    f"recommend {MODEL} --ratings=faulty",
    f"recommend {MODEL} --candidates=faulty",
    f"calibrate {MODEL} faulty --out=new.pth",
]
FOR_SIDE_TABLES = {"--encoding", "--separator", "--skip-bad-rows", "--items-key", "--items-sheet", "--item-field"}


def flags_of(*words):
    command = main.commands[words[0]]
    command = command.commands[words[1]] if words[0] == "convert" else command
    return {flag for parameter in command.params for flag in parameter.opts}


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.replace(MODEL, "MODEL"))
def test_advice_can_be_followed(line):
    words, advised = shlex.split(line), set()
    saved(CLEAN, "clean")
    for content in FAULTS.values():
        for name in ("faulty", "train.txt", "test.txt", "big_matrix.csv", "small_matrix.csv"):
            saved(content, name)
        said = CliRunner().invoke(main, words, catch_exceptions=False).output
        said = re.sub(r"Next: .*|\(--[a-z-]+\)|[Cc]heck --[^.]*", "", said)
        advised |= set(FLAG.findall(said))
    assert advised <= flags_of(*words)
    assert advised.isdisjoint(FLAG.findall(line))
    assert "--items" not in line or advised <= FOR_SIDE_TABLES


def test_every_flag_in_the_readers_messages_exists():
    known = flags_of("convert", "table") | flags_of("convert", "coat") | flags_of("convert", "kuairec")
    files = [file for folder in ("io", "datasets", "data") for file in (ROOT / "recbole_damf" / folder).rglob("*.py")]
    named = {flag for file in files for flag in FLAG.findall(file.read_text("utf-8"))}
    assert named - known == {"--help", "--dataset", "--data"}


def test_training_advises_no_flag_of_convert():
    Path("dataset/log").mkdir(parents=True)
    saved("user_id:token\titem_id:token\trating:float\n1\t2\t3\n1\t3\t\n", "dataset/log/log.inter")
    with pytest.raises(DataError, match=r"line 3: the rating is blank. Correct or remove this row\.$"):
        load_dataset("log")


def test_each_table_has_its_own_flag_for_a_sheet(cli):
    words = [*TABLE.split(), saved(workbook(Log=LOG, Stock=CATALOGUE), "book"), "--items=book", "--sheet=Log"]
    assert "choose with --items-sheet" in cli(*words, status=2).stderr
    assert "'shelf' (category" in cli(*words, "--items-sheet=Stock").stdout


def test_an_encoding_for_the_side_table_spares_a_log_in_utf8(cli):
    log = saved(headed({"user": USERS, "item": ITEMS.map("Фильм {}".format), "rating": STARS}))
    items = CATALOGUE.assign(item=CATALOGUE["item"].map("Фильм {}".format)).to_csv(index=False).encode("cp1251")
    words = [*TABLE.split(), log, "--items", saved(items, "items")]
    assert "--encoding" in cli(*words, status=2).stderr
    assert "describes 25 of the 25" in cli(*words, "--encoding=cp1251").stdout
