"""Programs on the isothermal loop, which samples every 0.6 s."""

from dataclasses import replace

import numpy as np
import pytest

import reactorloop
from controller_service.config import SetpointConfig
from controller_service.loop.commands import Settings, fall_back
from controller_service.loop.program import MAX_SEGMENTS, Program
from controller_service.station.restore import restore
from reactor_core.errors import BadInputError
from reactor_core.files import parse, parse_json
from reactor_core.signals import Quality, Reading
from tests.support.loops import ClosedLoop, loop_setup, with_config


def segment(cB, ramp_s=0, hold_s=0, **band):
    return {"to": {"cB": cB}, "ramp_s": ramp_s, "hold_s": hold_s, **band}


def started(*segments, setup=None, **setpoint):
    """At cB = 1, before the program's first sample."""
    config = {"cB": SetpointConfig(low=0.9, high=1.2, **setpoint)}
    rig = ClosedLoop(with_config(setup or loop_setup(), setpoints=config))
    rig.command(design="pi", setpoints={"cB": 1.0})
    rig.run(2, **measuring(1.0))
    rig.command(program={"segments": segments})
    return rig


def measuring(value, quality=Quality.GOOD):
    return {"readings": {"cB": Reading(value, quality)}}


def path(rig, samples, **tampered):
    return pytest.approx([record.setpoints["cB"] for record in rig.run(samples, **tampered)])


def stored(rig):
    return rig.loop.settings().program


def restarted(rig, name="vdv-isothermal"):
    settings = parse_json(Settings, rig.loop.settings().model_dump_json())
    assert restore(rig.loop.setup, settings) == (settings, None)
    return ClosedLoop(rig.loop.setup, name, settings)


def narrowed(high):
    """With a design `narrow`, and one that its file has since made narrow in place of `pi`."""
    setup = loop_setup()
    loaded = setup.designs["pi"]
    design = loaded.design.model_copy(update={"setpoints": {"cB": (0.9, high)}})
    narrow = replace(loaded, law=type(loaded.law)(design, loaded.law.gains, loaded.law.model))
    return (replace(setup, designs={**setup.designs, name: narrow}) for name in ("narrow", "pi"))


def test_segments_that_end_between_samples_add_up_to_no_error():
    rig = started(*[segment(1.1, 1, 0.7), segment(1.0, 0.25), segment(1.0, 0, 0.05)] * 10)
    time_s = 0.6 * np.arange(34)
    assert np.interp(time_s % 2, [0, 1, 1.7, 1.95], [1, 1.1, 1.1, 1]) == path(rig, 34)
    assert not stored(rig).is_over
    assert (rig.step().program, stored(rig).is_completed, stored(rig).segment) == (None, True, 29)


@pytest.mark.parametrize("obstacle", ["manual", "hold", "tracking", "offline", "reset", "restart"])
def test_its_time_stands_outside_auto_and_it_goes_on_from_where_it_was(obstacle):
    def interrupted(rig):
        before = rig.step().setpoints["cB"]
        if obstacle == "restart":
            return restarted(rig)
        if obstacle == "offline":
            rig.loop.disconnect("cut")
            rig.process.advance_to(rig.process.time_s + 5)
        elif obstacle == "reset":
            rig.process = ClosedLoop().process
        else:
            rig.command(mode="manual" if obstacle == "manual" else "auto")
            upsets = {"hold": measuring(None, Quality.BAD), "tracking": {"is_remote": False}}
            assert [before] * 5 == path(rig, 5, **upsets.get(obstacle, {}))
            rig.command(mode="auto")
        return rig

    rig = started(segment(1.2, 2.4, 1.8), segment(0.9))
    rig.step()
    rig = interrupted(rig)
    assert path(rig, 4) == [1.05, 1.1, 1.15, 1.2]
    rig = interrupted(rig)
    assert path(rig, 3) == [1.2, 1.2, 0.9]


def test_a_hold_counts_only_between_samples_that_are_within_the_band():
    rig = started(segment(1.1, 0, 1.8, band=0.01), segment(0.9))
    held_s = [
        rig.step(**measuring(value)).program.held_s
        for value in (1.0, 1.0, 1.095, 1.105, 1.12, 1.1, 1.1)
    ]
    assert held_s == pytest.approx([0, 0, 0, 0.6, 0.6, 0.6, 1.2])
    assert rig.step(**measuring(1.1)).setpoints == {"cB": 0.9}


def test_a_band_without_a_hold_waits_for_arrival():
    rig = started(segment(1.1, band=0.01), segment(0.9, 0.6))
    assert {record.program.outside for record in rig.run(3, **measuring(1.0))} == {("cB",)}
    assert path(rig, 2, **measuring(1.1)) == [1.1, 0.9]


def test_a_rate_limit_lengthens_the_ramp_and_not_at_the_cost_of_the_hold():
    rig = started(segment(1.12, 0.6, 1.2), segment(1.06), rate_per_s=0.1)
    assert path(rig, 6) == [1, 1.06, 1.12, 1.12, 1.12, 1.06]


@pytest.mark.parametrize(
    ("samples", "measured", "expected"),
    [
        (2, 1.1, [1.1, 1.15, 1.2, 1.2, 1.2, 0.9]),
        (2, 0.96, [0.96, 1.02, 1.08, 1.14, 1.2, 1.2]),
        (6, 1.15, [1.15, 1.2, 1.2, 0.9, 0.9, 0.9]),
    ],
)
def test_a_tracked_set_point_returns_at_its_slope_within_the_ramps_time(
    samples, measured, expected
):
    rig = started(segment(1.2, 2.4, 1.8), segment(0.9), track=True)
    rig.run(samples)
    rig.command(mode="manual")
    assert path(rig, 2, **measuring(measured)) == [measured] * 2
    rig = restarted(rig)
    rig.command(mode="auto")
    assert path(rig, 6) == expected


def test_a_command_about_something_else_costs_it_no_time():
    rig = started(segment(1.2, 2.4))
    rig.step()
    rig.command(design="pid", mode="auto", options={"reference_filter": True})
    assert path(rig, 2) == [1.05, 1.1]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ({"end_program": True}, [1.05, 1.05]),
        ({"setpoints": {"cB": 0.95}, "ramp_s": 0.6}, [1.05, 0.95]),
        ({"program": {"segments": [segment(0.95, 1.2)]}}, [1.05, 1.0]),
    ],
)
def test_whatever_ends_it_goes_on_from_the_working_set_point(command, expected):
    rig = started(segment(1.2, 2.4))
    rig.run(2)
    rig.command(**command)
    assert path(restarted(rig), 2) == expected
    assert path(rig, 2) == expected


def test_setting_one_of_its_set_points_ends_it_and_stops_the_others():
    rig = ClosedLoop(rig="vdv-jacketed")
    rig.command(program={"segments": [{"to": {"T": 106}, "ramp_s": 1e4}]})
    rig.command(setpoints={"cB": 0.88})
    assert not stored(rig).is_over
    rig.command(program={"segments": [{"to": {"T": 106}, "ramp_s": 1e4}, {"to": {"cB": 0.9}}]})
    first, *_, last = rig.run(3)
    rig.command(setpoints={"cB": 0.87})
    assert first.setpoints["T"] < last.setpoints["T"]
    assert rig.step().setpoints == {"T": last.setpoints["T"], "cB": 0.87}
    assert (stored(rig).end_reason, stored(rig).is_completed) == ("an operator set cB", False)


@pytest.mark.parametrize(
    ("segments", "message"),
    [
        ([segment(1.0), segment(1.3)], r"segments\[2\].to: cB = 1.3 is outside 0.9 to 1.2"),
        ([{"to": {"cb": 1}}], "did you mean 'cB'"),
        ([{"to": {"cB": 1}, "hold": 5}], "did you mean 'hold_s'"),
        ([segment(1.0, -1)], r"segments\[1\].ramp_s: should be greater"),
        ([segment(1.0, 0, 1e300)], r"segments\[1\].hold_s: should be less"),
        ([segment(1.0, band=0)], r"segments\[1\].band: should be greater than 0"),
        ([{"to": {}}], r"^segments\[1\].to: needs at least 1 entry, not 0$"),
        ([], "at least 1"),
        ([segment(1.0)] * (MAX_SEGMENTS + 1), "at most 200 entries, not 201"),
    ],
)
def test_it_is_checked_whole_and_a_refusal_leaves_the_last_one_running(segments, message):
    rig = started(segment(1.2, 2.4))
    before = rig.loop.settings()
    with pytest.raises(BadInputError, match=message):
        rig.command(program=parse(Program, {"segments": segments}))
    assert rig.loop.settings() == before


def test_no_design_takes_over_that_is_too_narrow_for_what_is_left():
    with_narrow, edited = narrowed(1.15)
    rig = started(segment(1.0, 0, 0.6), segment(1.2, 0, 0.6), segment(1, 0, 9), setup=with_narrow)
    rig.step()
    with pytest.raises(BadInputError, match=r"rest of the program: segments\[2\]"):
        rig.command(design="narrow")
    with pytest.raises(BadInputError, match="rest of the program"):
        rig.loop.reload(edited)
    settings, misfit = restore(edited, rig.loop.settings())
    assert (settings.mode, settings.program) == ("manual", None)
    assert "program: segments[2].to" in misfit
    rig.run(2)
    rig.command(design="narrow")
    assert rig.step().program.segment == 2


def test_with_the_cascade_open_only_a_program_of_the_inner_set_point_runs():
    rig = ClosedLoop(rig="tubular")
    before = rig.step().setpoints
    rig.command(options={"cascade": False}, program={"segments": [segment(1.9)]})
    assert rig.step().setpoints["cB"] == before["cB"]
    rig.command(options={"cascade": True})
    assert rig.step().setpoints["cB"] == 1.9

    ramp_s = 2 * rig.loop.design.sample_time_s
    rig.command(options={"cascade": False})
    origin = rig.step().setpoints["T"]
    inner = {"to": {"T": origin - 2}, "ramp_s": ramp_s, "hold_s": 99}
    rig.command(program={"segments": [inner]})
    assert [record.setpoints["T"] - origin for record in rig.run(3)] == pytest.approx([0, -1, -2])
    assert restarted(rig, "tubular").step().program.segment == 0
    fallen = fall_back(with_config(rig.loop.setup, fallback="pid"), rig.loop.settings(), "NaN")
    assert fallen.program.end_reason == fallen.fallback_reason
    rig.command(options={"cascade": True})
    assert stored(rig).end_reason == "T is no longer the operator's to set"
    assert rig.step().program is None


def test_a_scenario_runs_one(tmp_path):
    (tmp_path / "soak.toml").write_text("""
        rig = "vdv-isothermal"
        design = "pi"
        duration_s = 18
        start.setpoints.cB = 1
        [[events]]
        at_s = 3
        program.segments = [{ to.cB = 1.1, ramp_s = 5, hold_s = 4 }, { to.cB = 1, ramp_s = 2 }]
    """)
    trace = reactorloop.simulate(tmp_path / "soak.toml").trace
    expected = np.interp(trace["time_s"], [3, 8, 12, 14], [1, 1.1, 1.1, 1])
    assert trace["sp.cB"] == pytest.approx(expected)
