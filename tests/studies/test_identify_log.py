import contextlib
import math

import pytest
import webencodings

from reactor_core.errors import BadInputError
from reactorloop.studies.identify.log import LogOptions, read_log

NAN = math.nan


def read(tmp_path, text, names=("u", "y"), saved_as="utf-8", **options):
    (path := tmp_path / "trend.csv").write_text(text, saved_as)
    return read_log(path, names[-1], names, LogOptions(**options))


def table(times, header="t;u;y", values=("1;1,5", "2;2", "2;1250")):
    rows = (f"{time};{cells}" for time, cells in zip(times, values, strict=True))
    return "\n".join([header, *rows])


def dated(*times):
    return [f"2024-03-31 {time}" for time in times]


SECONDS = ("0", "60", "180")
THOUSANDS = "t;u;y\n0;1;1,5\n60;2;2\n180;2;1.250"
EITHER_WAY = ("01/02/2024 23:59", "02/02/2024 00:00", "02/02/2024 00:02")
SAVED = {
    "titles-case-and-units": (table(SECONDS, "Trend y; unit 3\n\nT;U;Y\ns;%;°C"), {}),
    "units-in-titles": (table("013", "Time [min];u (%);y [°C]"), {}),
    "unit-given": (table("013"), {"time_unit": "min"}),
    "day-first": (table(["31.03.2022 23:59", "01.04.2022 00:00", "01.04.2022 00:02"]), {}),
    "month-first": (table(["3/31/22 11:59 PM", "4/1/22 12:00 AM", "4/1/22 12:02 AM"]), {}),
    "order-given": (table(EITHER_WAY), {"day_first": True}),
    "zones": (table(["2022-03-01T23:59Z", "2022-03-02T01:00+01:00", "2022-03-02T00:02Z"]), {}),
    "into-summer-time": (table(dated("01:59 CET", "03:00 CEST", "03:02 CEST")), {}),
    "out-of-summer-time": (table(dated("01:59 EDT", "01:00 EST", "01:02 EST")), {}),
    "british-summer-time": (table(dated("00:59 GMT", "02:00 BST", "02:02 BST")), {}),
    "one-named-zone": (table(dated("01:59 JST", "02:00 JST", "02:02 JST")), {}),
    "through-midnight": (table(["23:59:00", "00:00:00", "00:02:00"]), {}),
    "two-time-columns": (
        table(["1.2.24;9:00", "1.2.24;9:01", "1.2.24;9:03"], "date;time;u;y"),
        {"time": ["date", "time"]},
    ),
    "newest-first-and-footer": ("t,u,y\n180,2,1250\n60,2,2\n0,1,1.5\nEnd of report\n", {}),
    "repeated-time": ("t,u,y\n0,1,1.5\n60,1,9\n60,2,2\n180,2,1250\n", {}),
    "thousands": (THOUSANDS, {"decimal": ","}),
    "no-header": (table(SECONDS, "Exported today"), {"names": ("2", "3")}),
    "header-and-positions": (table(SECONDS, "Trend\nt;320.002-FV;y\ns;%;K"), {"names": ("2", "3")}),
    "encoding": (
        table(SECONDS, "t;u;Füllung"),
        {"names": ("u", "Füllung"), "saved_as": "cp1252", "encoding": "windows-1252"},
    ),
}


@pytest.mark.parametrize(("text", "options"), SAVED.values(), ids=SAVED)
def test_a_log_is_read_however_it_was_saved(tmp_path, text, options):
    log = read(tmp_path, text, **options)
    assert log.time_s.tolist() == [0, 60, 180]
    assert [each.values.tolist() for each in log.columns.values()] == [[1, 2, 2], [1.5, 2, 1250]]


UNCLEAR = [
    (table(EITHER_WAY), {}, "--day-first or --month-first"),
    (table(dated("01:59 CET", "03:00 EET", "03:02 EET")), {}, "zones CET, EET.*offsets"),
    (table(["10:00", "10:01", "10:03"]), {}, "--time-unit"),
    (table(["45000,5", "45000,6", "45000,7"]), {}, "--time-unit"),
    (table(["0", "60", "30"]), {}, "line .*turns back.*--time"),
    (table(["1.2.24"] * 3), {}, "give --time twice"),
    (table(["9:00:00", "9:0x:00", "9:02:00"]), {}, "line 3, t: '9:0x:00' is not a time"),
    (table(["1;0", "2;5", "3;10"], "No;Time;u;y"), {}, "only counts.*--time"),
    ("u;y\n1;2\n", {}, "--interval-s"),
    (THOUSANDS, {}, "line 4.*--decimal"),
    ("t;u;y\n0;1;999\n1;2;1,001\n", {}, "--decimal"),
    ("0;1;2\n1;2;3\n", {}, "--output 3"),
    (table(SECONDS, "t;Öl;y"), {"names": ("Öl", "y"), "saved_as": "cp1252"}, "--encoding"),
    ("time_s,run,actual_mode,u,y\n0,a,auto,1,1\n0,b,auto,1,1\n", {}, "--run among a, b"),
]


@pytest.mark.parametrize(("text", "options", "remedy"), UNCLEAR)
def test_what_is_ambiguous_names_the_flag_that_settles_it(tmp_path, text, options, remedy):
    with pytest.raises(BadInputError, match=remedy):
        read(tmp_path, text, **options)


def test_bad_values_keep_their_place_in_a_log_without_times(tmp_path):
    text = "u,y\n1,5\n1,I/O Timeout\n1,\n1,-9999\n1,3.4e38\n1,6\n"
    log = read(tmp_path, text, interval_s=2, bad_value=[-9999])
    assert log.time_s[-1] == 10
    assert log.columns["y"].values == pytest.approx([5, NAN, NAN, NAN, NAN, 6], nan_ok=True)


def test_a_status_beside_a_value_can_disown_it(tmp_path):
    text = "t,u,u Status,y,Quality\n0,1,Good,5,Good\n1,0,Bad,6,Good\n2,1,Good,0,BadCommFailure\n"
    u, y = read(tmp_path, text).columns.values()
    assert [*u.values, *y.values] == pytest.approx([1, NAN, 1, 5, 6, NAN], nan_ok=True)


def test_a_first_column_that_is_not_called_the_time_is_doubted(tmp_path):
    (warning,) = read(tmp_path, table("012", ";u;y")).warnings
    assert "is taken for seconds" in warning
    assert not read(tmp_path, table("012", "Elapsed [s];u;y")).warnings


def test_a_history_gives_plant_time_good_readings_and_the_input_that_acted(tmp_path):
    text = (
        "utc,run,time_s,actual_mode,pv.y,quality.y,applied.u\n"
        "2024-01-01T00:00:00Z,a,0,auto,1,good,10\n"
        "2024-01-01T00:00:01Z,a,10,hold,1,stale,20\n"
        "2024-01-01T00:00:02Z,a,20,auto,3,good,30\n"
    )
    log = read(tmp_path, text, ("applied.u", "pv.y"))
    assert log.time_s.tolist() == [0, 10, 20]
    assert log.columns["pv.y"].values == pytest.approx([1, NAN, 3], nan_ok=True)
    assert log.columns["applied.u"].values == pytest.approx([20, 30, NAN], nan_ok=True)


@pytest.mark.parametrize(
    ("header", "titles"),
    [
        ("t,Flow [l/h],Flow [kg/h],T [K]", ["Flow [l/h]", "Flow [kg/h]", "T"]),
        ("t,Value,Value,T [K]", ["Value, column 2", "Value, column 3", "T"]),
    ],
)
def test_columns_of_one_name_get_titles_that_differ(tmp_path, header, titles):
    log = read(tmp_path, f"{header}\n0,1,2,3\n", ("2", "3", "4"))
    assert [column.title for column in log.columns.values()] == titles


@pytest.mark.parametrize(
    "statuses",
    [
        ("192", "0", "64"),
        ("216.0", "24.0", "68.0"),
        ("0", "2150694912", "1073741824"),
        ("0x00000000", "0x80310000", "-2144272384"),
    ],
)
def test_a_status_may_be_a_code_of_opc(tmp_path, statuses):
    log = read(tmp_path, table("012", "t;u;y;Quality", [f"1;5;{each}" for each in statuses]))
    assert log.columns["y"].values == pytest.approx([5, NAN, NAN], nan_ok=True)
    assert not log.warnings


@pytest.mark.parametrize(("statuses", "warnings"), [("000", 0), ("111", 0), ("101", 1)])
def test_other_numbers_as_a_status_disown_nothing(tmp_path, statuses, warnings):
    log = read(tmp_path, table("012", "t;u;y;Status", [f"1;5;{each}" for each in statuses]))
    assert log.columns["y"].values.tolist() == [5, 5, 5]
    assert len(log.warnings) == warnings


def test_every_name_of_an_encoding_is_read_or_refused(tmp_path):
    for label in webencodings.LABELS:
        with contextlib.suppress(BadInputError):
            read(tmp_path, "t,u,y\n0,1,2\n", encoding=label)
