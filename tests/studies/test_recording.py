import pytest

from reactor_core.errors import BadInputError
from reactorloop.studies.recording import TIME, Recording
from reactorloop.studies.spreadsheet import open_sheet
from tests.support.loops import loop_setup

HISTORY = "time_s,mode,actual_mode,sp.cB,pv.cB,out.d"


@pytest.fixture
def read(tmp_path):
    def rows(*lines):
        (path := tmp_path / "run.csv").write_text("\n".join(lines))
        with open_sheet(path, TIME) as sheet:
            return [(r.mode, r.applied, r.is_sample) for r in Recording(sheet, loop_setup())]

    return rows


def test_a_history_tells_the_read_back_and_what_was_no_sample(read):
    assert read(
        f"{HISTORY},applied.d,is_sample",
        "0,auto,auto,1,1,0.5,,",
        "1,auto,tracking,1,1,0.4,0.4,0.0",
        "1,auto,auto,1,1,0.5,0.3,1.0",
    ) == [("auto", {}, True), ("tracking", {"d": 0.4}, False), ("auto", {"d": 0.3}, True)]


def test_a_history_without_those_columns_is_all_samples(read):
    assert read(HISTORY, "0,auto,auto,1,1,0.5") == [("auto", {}, True)]


def test_a_simulations_applied_input_is_the_next_rows_read_back(read):
    rows = read(
        "time_s,mode,sp.cB,pv.cB,out.d,applied.d", "0,auto,1,1,0.5,0.4", "1,auto,1,1,0.6,0.5"
    )
    assert [applied for _, applied, _ in rows] == [{}, {"d": 0.4}]


@pytest.mark.parametrize("second", ["1,auto,auto,1,1,0.5,1", "0.5,auto,auto,1,1,0.5,0"])
def test_two_samples_share_no_time_and_news_does_not_go_back(read, second):
    with pytest.raises(BadInputError, match="order of time"):
        read(f"{HISTORY},is_sample", "1,auto,auto,1,1,0.5,1", second)
