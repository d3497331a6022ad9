"""Arrow's reading and writing against their plain references."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recbole_damf import DamfError
from recbole_damf.io.atomic_writer import write_atomic_file
from recbole_damf.io.notes import collecting
from recbole_damf.io.rating_frames import sorting_order
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables import reader
from recbole_damf.io.tables.reader import read_log
from recbole_damf.io.tables.sources import in_memory
from tests.io.logs import LOG

CLEAN = LOG.to_csv(index=False)
TIDY = {
    "plain": CLEAN,
    "Windows": ("Export of March\n\n" + CLEAN + "\n").replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "double colons": CLEAN.replace(",", "::").partition("\n")[2],
    "spaces": CLEAN.replace(",", " "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": LOG.assign(note='a "b", é').to_csv(index=False, quoting=1),
    "a bad rating": CLEAN + "1,2,x,3\n",
    "a repeat": CLEAN + "1,2,1,3\n1,2,2,3\n",
}


def outcome(content, **options):
    source = in_memory("log", content.encode() if isinstance(content, str) else content)
    try:
        with collecting() as messages:
            return read_log(source, Reading(**options)).frame.to_csv(index=False), messages
    except DamfError as error:
        return str(error)


def careful_outcome(content, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "gather_fast", lambda *_: None)
        return outcome(content, **options)


@pytest.mark.parametrize("name", TIDY)
def test_tidy_files_never_reach_the_careful_reader_and_read_the_same(name, monkeypatch):
    expected = careful_outcome(TIDY[name])
    monkeypatch.delattr(reader, "gather")
    assert outcome(TIDY[name]) == expected


PIECES = ['"', '""', ",", " ", "\t", "\n", "\r", "\r\n", "\xa0", "\ufeff", "\x1a", "\\", ":", "é", "7", ",,,\n"]


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.integers(22, 110), st.sampled_from([*PIECES, "user,item,rating,time\n"])), max_size=3),
    st.sampled_from([",", "\t", "::", " "]),
    st.booleans(),
)
def test_any_untidiness_gives_the_same_rows_and_messages(insertions, separator, skip):
    content = LOG[:4].to_csv(index=False) + '"a","b",3,\n' * skip
    for place, piece in insertions:
        content = content[:place] + piece + content[place:]
    content = content.replace(",", separator)
    assert outcome(content, skip_bad_rows=skip) == careful_outcome(content, skip_bad_rows=skip)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numbers_are_written_as_numpy_spells_them(dtype, tmp_path):
    random = np.random.default_rng(0)
    anything = random.normal(size=3000) * 10.0 ** random.integers(-8, 15, 3000)
    for values in (anything, anything.round(), np.abs(anything).round() % 10**5 + 101):
        write_atomic_file(tmp_path / "file", pd.DataFrame({"x": values.astype(dtype)}), print)
        expected = [text.removesuffix(".0") for text in values.astype(dtype).astype(str)]
        assert (tmp_path / "file").read_text().splitlines() == ["x:float", *expected]


@pytest.mark.parametrize("largest", [50, 2**62])
def test_the_sorting_order_is_numpys(largest):
    keys = np.random.default_rng(0).integers(0, largest, 1000)
    assert (sorting_order(keys) == np.argsort(keys, kind="stable")).all()
