import errno
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from geodisagg.errors import OutputError
from geodisagg.io import scratch

TABLE = pd.DataFrame(np.random.default_rng(0).random((500, 7)), columns=list("abcdefg"))


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(scratch, "SMALL_BYTES", 9000)


def test_a_table_in_a_file_keeps_its_values_when_released(tiny):
    pieces = ((rows, part[part.columns[::-1]]) for rows, part in scratch.by_rows(TABLE))
    table = scratch.from_rows(pieces, TABLE.index, TABLE.columns)
    scratch.release()
    assert table.equals(TABLE)
    assert pickle.loads(pickle.dumps(table)).equals(TABLE)
    assert len(list(scratch.by_columns(table))) == 4
    assert scratch.times(TABLE["a"].to_numpy(), table) == pytest.approx(TABLE["a"] @ TABLE)
    assert scratch.rows_at(table, np.array([7, 3])).equals(TABLE.loc[[7, 3]])


def test_work_by_rows_and_columns_equals_that_on_the_whole(tiny):
    def odds(table):
        return table[["c", "a"]].div(table["b"], axis="index")

    assert scratch.map_rows(odds, TABLE).equals(odds(TABLE))
    assert scratch.map_columns(np.cumsum, TABLE, TABLE.index).equals(TABLE.cumsum())
    assert scratch.row_sums(TABLE, "bg") == pytest.approx(TABLE["b"] + TABLE["g"])
    pieces = ({"twice": 2 * part["a"].to_numpy()} for _, part in scratch.by_rows(TABLE))
    assert list(scratch.from_pieces(pieces, len(TABLE))["twice"]) == list(2 * TABLE["a"])
    chosen = scratch.side_by_side(dict(TABLE.items()), "gad")
    assert chosen.equals(TABLE[list("gad")])
    assert np.shares_memory(chosen["a"], TABLE["a"])


def test_a_shelf_gives_each_value_back_in_any_order(tiny):
    shelf = scratch.Shelf()
    first, table = shelf.put("small"), shelf.put(TABLE)
    assert first() == "small"
    last = shelf.put([1, 2])
    assert table().equals(TABLE)
    assert (last(), first()) == ([1, 2], "small")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_releasing_hands_the_memory_back():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    values = scratch.zeros((2**20, 8))
    values[:] = 1
    before = resident()
    scratch.release()
    assert before - resident() > 0.9 * values.nbytes
    assert values.all()


def test_a_full_disk_is_named(tiny, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(scratch.tempfile, "TemporaryFile", full)
    with pytest.raises(OutputError, match=r"No space left on device.*TMPDIR"):
        scratch.zeros((100, 100))
