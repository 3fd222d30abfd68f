import json

import pytest

import reactorloop
from reactorloop.studies.compare import compare
from reactorloop.studies.robustness import choose_axes, find_margins, scenario_along
from tests.support.cli import cli

HOLD = """
rig = "vdv-isothermal"
duration_s = 60
events = [{ at_s = 0, setpoints = { cB = 1.1 } }]
expect = [{ metric = "peak_error", signal = "cB", from_s = 45, max = 0.02 }]
"""


@pytest.fixture
def hold(tmp_path):
    (tmp_path / "hold.toml").write_text(HOLD)
    return tmp_path / "hold.toml"


def robustness(scenario, *flags):
    return cli("compare", scenario, "--robustness", "--jobs=1", *flags)


def ranges(scenario, *names):
    axes = choose_axes(reactorloop.load_scenario(scenario), names)
    return {(a.name, a.sign): (a.amounts[0], a.amounts[-1], a.unit) for a in axes}


@pytest.mark.system
def test_a_margin_passes_and_the_next_amount_fails(hold):
    flags = "--design=pid", "--vary=cA0", "--vary=noise.cB", "--json"
    found = json.loads(robustness(hold, *flags).out)
    assert list(found["designs"]) == list(found["robustness"]) == ["pid"]
    weaker, richer, noise = found["robustness"]["pid"]
    for margin, keys in (
        (weaker, lambda percent: {"start": {"parameters": {"cA0": 10 - percent / 10}}}),
        (richer, lambda percent: {"start": {"parameters": {"cA0": 10 + percent / 10}}}),
        (noise, lambda std: {"noise": {"cB": std}}),
    ):
        assert 1 < margin["fails_at"] / margin["passes_at"] < 1.7
        assert margin["why"].startswith("peak_error of cB from 45 s is")
        assert reactorloop.simulate(hold, "pid", **keys(margin["passes_at"])).passed
        assert not reactorloop.simulate(hold, "pid", **keys(margin["fails_at"])).passed


@pytest.mark.system
def test_the_table_marks_the_ends_of_a_search_and_says_who_is_left_out(hold):
    hold.write_text(
        HOLD.replace(
            "expect = [",
            'expect = [{ design = "pi", mode = "manual" }, '
            '{ design = "pid", metric = "max", signal = "cA", max = 3.0000001 }, ',
        ).replace("cB = 1.1 ", "cB = 1.11702128 ")
    )
    report = hold.with_suffix(".html")
    flags = "--design=pi", "--design=pid", "--vary=cA0", "--vary=actuators.d.lag_s"
    status, out, _ = robustness(hold, *flags, "--report", report)
    rows = [line.split() for line in out.splitlines()]
    assert status == 0
    assert ["cA0", "+", "(%)", "<0.2"] in rows
    assert ["actuators.d.lag_s", "+", "(s)", "≥5"] in rows
    for text in (out, report.read_text()):
        assert "pi has no margins: mode is auto, expected manual" in text
        assert "the columns do not compare" in text
        assert "≥5" in text


def test_by_default_it_searches_delay_lags_noise_and_each_parameter_within_its_range():
    found = ranges("tubular/setpoint")
    assert list(dict.fromkeys(name for name, _ in found)) == [
        *("command_delay_s", "actuators.qc.lag_s", "noise.cB", "noise.T", "noise.qr"),
        *("qr", "cA0", "Tr0", "Tc0", "U1", "U2"),
    ]
    assert found["command_delay_s", 1] == (0.15, 30, "s")
    assert found["noise.cB", 1] == (0.0007, 0.15, "kmol/m³")
    assert found["cA0", -1] == (0.2, 50, "%")
    assert found["cA0", 1] == (0.02, 5, "%")  # the model takes 3, and has 2.85
    assert found["Tr0", 1] == (0.02, 5, "K")


def test_a_parameter_that_is_zero_or_negative_has_a_range_too():
    assert ranges("vdv-nonisothermal/feed", "d1")["d1", -1] == (0.02, 5, "mol/(L·h)")
    assert ranges("vdv-jacketed/j1", "dH_AD")["dH_AD", 1] == (0.03, 7, "%")  # −41.84, to −45


def test_an_event_does_not_undo_the_error_of_a_parameter():
    scenario = reactorloop.load_scenario("tubular/paper")
    _, more = choose_axes(scenario, ["qr"])
    assert more.amounts[-1] == 10  # an event takes it to 0.36, and the model to 0.40
    file = scenario_along(scenario, more, 10).file
    flows = [each.parameters["qr"] for each in (file.start, *file.events)]
    assert flows == pytest.approx([0.22, 0.396, 0.11])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary=k1"], "--vary needs --robustness"),
        (["--robustness", "--vary=k11"], "did you mean 'k1'"),
        (["--robustness", "--vary=actuators.d.rate_limit_per_s"], "try it with `sweep`"),
        (["--robustness", "--design=pidd"], "did you mean 'pid'"),
    ],
)
def test_bad_flags(hold, flags, message):
    status, out, err = cli("compare", hold, *flags)
    assert (status, out) == (2, "")
    assert message in err


def test_a_scenario_that_cannot_fail_is_refused(hold):
    hold.write_text(HOLD.partition("expect")[0])
    status, _, err = robustness(hold)
    assert status == 2
    assert "expects nothing" in err


FED_FORWARD = {
    "model.toml": """
kind = "transfer"
inputs.u = { low = 0, high = 100, nominal = 50 }
disturbances.w = { low = 0, high = 100, nominal = 50 }
measurements.y = { low = 0, high = 100, nominal = 50 }
measurements.load = { low = 0, high = 100, nominal = 50 }
measurements.unread = { low = 0, high = 100, nominal = 50 }
paths = [{ from = "u", to = "y", gain = 1, lags_s = [20] }, { from = "w", to = "load", gain = 1 }]
""",
    "plant.toml": 'model = "model.toml"\nwatchdog_s = 20\nsafe_inputs = { u = 50 }',
    "controller.toml": """
[[loops]]
name = "level"
model = "model.toml"
design = "pi"
hold_limit_s = 10
setpoints.y = { low = 40, high = 60 }
safe_outputs = { u = 50 }
""",
    "designs/pi.toml": """
law = "pid"
sample_time_s = 1
model = "model.toml"
setpoints = { y = [40, 60] }
outputs = { u = [0, 100] }
[[synthesis.loops]]
measurement = "y"
kp = 1
ti_s = 20
feedforward = [{ measurement = "load", gain = -1 }]
""",
    "scenarios/s.toml": 'duration_s = 20\nexpect = [{ metric = "travel", signal = "u", max = 5 }]',
}


def test_the_noise_of_a_feedforward_sensor_has_a_margin(tmp_path):
    for name, text in FED_FORWARD.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    design = reactorloop.synthesize(tmp_path / "designs/pi.toml")
    (tmp_path / "designs/pi.json").write_text(design.to_json())
    scenario = reactorloop.load_scenario(tmp_path / "scenarios/s.toml")
    axes = choose_axes(scenario, ["noise.load", "noise.unread"])
    ((axis, margin),) = find_margins(compare(scenario, 1), ["pi"], axes, 1).margins["pi"].items()
    assert axis.name == "noise.load"
    assert margin.why.startswith("travel of u")
