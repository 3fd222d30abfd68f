"""When a law or its observer fails, the loop's fallback design takes over."""

import math
import shutil
from dataclasses import replace

import pytest

import reactorloop
from controller_service.law import Course, LoadedDesign, PredictedCourses
from controller_service.laws.mpc.law import Mpc
from controller_service.laws.pid.law import Pid
from controller_service.rig import load_loops, set_up_loop
from reactor_core.errors import BadInputError
from reactorloop.rigs import find_rig
from tests.support.loops import ClosedLoop, loop_setup, with_config, with_law


def raises(*_):
    raise ZeroDivisionError("division by zero")


def in_a_transient(fallback="pi"):
    """With a law of its own, which a test may break."""
    setup = with_law(loop_setup(), Mpc, like="mpc")
    designs = {name: setup.designs[name] for name in ("own", fallback)}
    rig = ClosedLoop(with_config(replace(setup, designs=designs), design="own", fallback=fallback))
    rig.command(setpoints={"cB": 1.1})
    return rig, designs["own"].law, rig.run(12)[-1]


FAILURES = {
    "the law failed: ZeroDivisionError": lambda law: setattr(law, "step", raises),
    "it gave d = nan": lambda law: setattr(law, "step", lambda s, _: (s, {"d": math.nan})),
    "the observer failed": lambda law: setattr(law.observer, "step", raises),
    "its prediction of cB": lambda law: setattr(
        law, "prediction", lambda _: PredictedCourses({"cB": Course([1], [math.inf])}, {})
    ),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_it_takes_over_in_the_same_sample_without_a_bump(failure):
    rig, law, before = in_a_transient()
    FAILURES[failure](law)
    record = rig.step()
    assert (record.actual_mode, record.design, record.alarms) == ("auto", "pi", ("fallback",))
    assert record.reason.startswith("pi has taken over from own")
    assert failure in record.reason
    assert 0 < abs(record.outputs["d"] - before.outputs["d"]) < 0.01
    assert before.prediction is not None
    assert record.prediction is None


def test_the_alarm_outlasts_a_restart_and_a_change_of_mode_until_a_design_is_chosen():
    rig, law, _ = in_a_transient()
    law.step = raises
    rig.step()
    rig = ClosedLoop(rig.loop.setup, settings=rig.loop.settings())
    rig.command(mode="manual")
    assert (rig.step().alarms, rig.step().design) == (("fallback",), "pi")
    rig.command(mode="auto", design="pi")
    assert (rig.step().alarms, rig.step().reason) == ((), None)


def test_failsafe_comes_if_the_fallback_fails_too():
    class Broken(Pid):
        step = raises

    setup = with_law(with_law(loop_setup(), Broken), Broken, name="other")
    record = ClosedLoop(with_config(setup, design="own", fallback="other")).step()
    assert (record.actual_mode, record.outputs) == ("failsafe", {"d": 4 / 7})
    assert set(record.alarms) == {"failsafe", "fallback"}


def test_a_fallback_must_cover_the_set_points_of_the_loop():
    setup = loop_setup()
    wide = {"cB": setup.config.setpoints["cB"].model_copy(update={"high": 1.25})}
    config = with_config(setup, fallback="pi", setpoints=wide).config
    with pytest.raises(BadInputError, match=r"fallback: .* must cover .* 0\.9 to 1\.25"):
        set_up_loop(config, setup.folder, setup.designs)


def test_a_misspelt_fallback_is_named_by_the_service_and_by_a_scenario(tmp_path):
    rig = shutil.copytree(find_rig("vdv-isothermal"), tmp_path / "rig")
    file = rig / "controller.toml"
    file.write_text(file.read_text().replace("hold_limit_s", 'fallback = "pie"\nhold_limit_s'))
    for load in (lambda: load_loops(rig), lambda: reactorloop.simulate(rig / "steps")):
        with pytest.raises(BadInputError, match="fallback: unknown design 'pie'"):
            load()


def test_an_inner_set_point_beyond_the_fallbacks_range_does_not_keep_it_from_taking_over():
    setup = loop_setup("tubular")
    wide, narrow = (setup.designs[name].law for name in ("fuzzy-pid-t1", "pid-rm"))
    low, high = narrow.gains.inner_range
    gains = narrow.gains.model_copy(update={"inner_range": (low + 2, high)})
    designs = {
        "wide": LoadedDesign(wide := type(wide)(wide.design, wide.gains, wide.model), {}),
        "narrow": LoadedDesign(type(narrow)(narrow.design, gains, narrow.model), {}),
    }
    setup = with_config(replace(setup, designs=designs), design="wide", fallback="narrow")
    rig = ClosedLoop(setup, "tubular")
    rig.command(options={"cascade": False}, setpoints={"T": low + 1})
    rig.step()
    wide.step = raises
    record = rig.step()
    assert (record.actual_mode, record.design, record.setpoints["T"]) == ("auto", "narrow", low + 2)
