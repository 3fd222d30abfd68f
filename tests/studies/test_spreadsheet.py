import pytest

from reactor_core.errors import BadInputError
from reactorloop.studies.spreadsheet import open_sheet


def flows(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "trend.csv").write_text(text, encoding)
    with open_sheet(path, "Flow") as sheet:
        return [sheet.number(row, sheet.column("Flow")) for row in sheet.rows()]


SAVED = {
    "quoted-decimal-commas": '"Time","FLOW"\n"30/03/2022 11:09","1,500"\n"30/03/2022 11:10","2"\n',
    "titles-outnumber-rows": "Raw flow, run 3, reactor A\n" * 19 + "t;flow\n0;1,5\n1;2\n",
    "commas-outnumber-separators": "flow;T, jacket, raw\n1,5;20,5\n2;21\n",
    "apostrophes": 'flow\t"2"" pipe"\tit\'s\t~\n1.5\t\t\t\n2\t\t\t\n',
    "spaces-before-quotes": '"T, jacket, raw"| "flow"\n"20"| "1.5"\n"21"| "2"\n',
    "one-column": "flow\n1.5\n2\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_column_is_read_however_the_file_was_saved(tmp_path, text, encoding):
    assert flows(tmp_path, text, encoding) == [1.5, 2]


@pytest.mark.parametrize("rows", [0, 100])
def test_a_refusal_counts_lines_from_the_top_of_the_file(tmp_path, rows):
    with pytest.raises(BadInputError, match=f"line {rows + 4}, flow: 'x'"):
        flows(tmp_path, "Title\n\nt,flow\n" + "0,1\n" * rows + "0,x\n")


def test_a_separator_that_is_not_read_is_told_those_that_are(tmp_path):
    with pytest.raises(BadInputError, match="commas, semicolons, tabs or"):
        flows(tmp_path, "t flow\n0 1\n")
