"""A wrong scenario is refused before it runs, with its file, its key and what is allowed."""

import pytest

import reactorloop
from reactor_core.errors import BadInputError
from reactorloop.bench.attach_plan import make_attach_plan
from reactorloop.bench.plan import make_plan
from reactorloop.bench.scenario import load_scenario
from tests.support.cli import cli


def event(keys, at_s=1):
    return f"events = [{{ at_s = {at_s}, {keys} }}]"


def expect(keys):
    return f"expect = [{{ {keys} }}]"


IAE = 'metric = "iae", signal = "cB", max = 1'
STEP = "setpoints = { cB = 1 }"


def refusal(make, path):
    with pytest.raises(BadInputError) as refused:
        make(load_scenario(path))
    assert str(refused.value).startswith(f"{path}: ")
    return str(refused.value)


@pytest.mark.parametrize(
    ("text", "place", "advice"),
    [
        ("sead = 1", "'sead'", "did you mean 'seed'"),
        ('design = "fuzzy_lqi"', "design", "did you mean 'fuzzy-lqi'"),
        ('loop = "reacter"', "loop", "did you mean 'reactor'"),
        ("noise = { cb = 0.1 }", "noise", "did you mean 'cB'"),
        ("noise = { cB = -0.1 }", "noise.cB", "greater than or equal to 0"),
        ("start.state = { ca = 1 }", "start", "did you mean 'cA'"),
        ("start.state = { cA = 99 }", "start", "outside 0 to 20 mol/L"),
        ("start.outputs = { d = 9 }", "start", "outside 0 to 3"),
        ("start.setpoints = { cB = 2 }", "start", "outside 0.9 to 1.2"),
        ("start.parameters = { ca0 = 9 }", "start.parameters", "did you mean 'cA0'"),
        ("start.parameters = { cA0 = 99 }", "start.parameters", "or equal to 20"),
        ("duration_s = 0", "duration_s", "greater than 0"),
        ("duration_s = nan", "duration_s", "finite"),
        ('duration_s = "60"', "duration_s", "valid number"),
        ("duration_s = 1e-12", "duration_s", "no sample"),
        ("duration_s = 1e9", "duration_s", "the limit is 2,000,000"),
        ("delay_samples = 0.5", "delay_samples", "integer"),
        (f"delay_samples = {10**400}", "delay_samples", "or equal to 2000000"),
        ("format = 2", "format", "reads format 1"),
        ("seed = ", "not valid TOML", "line 3"),
        (event(STEP, at_s=60), "events[1].at_s", "not before the end, 60 s"),
        (event(STEP, at_s=59.9), "events[1]", "one every 0.6 s"),
        (event(STEP, at_s=-1), "events[1].at_s", "greater than or equal to 0"),
        (event("setpoint = { cB = 1 }"), "events[1]", "did you mean 'setpoints'"),
        (event("setpoints = { CB = 1 }"), "events[1]", "did you mean 'cB'"),
        (event("setpoints = { cB = 1.5 }"), "events[1]", "outside 0.9 to 1.2"),
        (event("parameters = { k1 = -1 }"), "events[1]", "outside 0 to 10"),
        (event("outputs = { d = 0.5 }"), "events[1]", "only in manual"),
        (event('design = "pj"'), "events[1]", "Allowed: fuzzy-lqi"),
        (event('mode = "auto", ramp_s = 5'), "events[1]", "needs `setpoints` or `parameters`"),
        (event("setpoints = {}"), "events[1]", "changes nothing"),
        (event('fault = { signal = "cB", kind = "stuk" }'), "events[1].fault", "mean 'stuck'"),
        (event('fault = { signal = "cB", kind = "bias" }'), "events[1].fault", "needs `offset`"),
        (event('fault = { signal = "d", kind = "nan" }'), "events[1]: fault", "actuator fault"),
        (expect(IAE.replace("iae", "IAE")), "expect[1]", "did you mean 'iae'"),
        (expect(IAE.replace("cB", "cb")), "expect[1]", "did you mean 'cB'"),
        (expect(IAE.replace("cB", "")), "expect[1]", "unknown signal"),
        (expect(IAE.replace("cB", "d")), "expect[1]", "Allowed: min, max, travel"),
        (expect('metric = "iae", signal = "cB"'), "expect[1]", "`min` or `max`"),
        (expect(f"{IAE}, min = 2"), "expect[1]", "must not be above"),
        (expect(f"{IAE}, band = 2"), "expect[1]", "only `settling_s`"),
        (expect(f"{IAE}, active = false"), "expect[1]", "only an `alarm`"),
        (expect(f'{IAE}, mode = "auto"'), "expect[1]", "exactly one of"),
        (expect(f'{IAE}, design = "pie"'), "expect[1]", "did you mean 'pi'"),
        (expect(f'{IAE}, design = ""'), "expect[1]", "unknown design"),
        (expect(f"{IAE}, from_s = 9, to_s = 3"), "expect[1]", "must be after"),
        (expect(f"{IAE}, from_s = 60"), "expect[1].from_s", "not before the end"),
        (expect(f"{IAE}, from_s = 0.1, to_s = 0.5"), "expect[1]", "no sample lies between"),
        (expect('alarm = "failsave"'), "expect[1]", "did you mean 'failsafe'"),
    ],
    ids=lambda value: value[:40],
)
def test_a_mistake_is_named(scenario, text, place, advice):
    message = refusal(make_plan, scenario(text))
    assert place in message
    assert advice in message


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("delay_samples = 1", "delay_samples: depends on the controller's samples"),
        ('start.mode = "manual"', "start.mode: cannot be passed to a foreign controller"),
        (event('design = "pi"'), "events[1].design: cannot be passed"),
        (event("setpoints = { cB = 1.5 }"), "events[1]: cB = 1.5 is outside 0.9 to 1.2"),
        (expect('mode = "auto"'), "expect[1]: a foreign controller's state cannot be seen"),
        (expect('alarm = "failsafe"'), "expect[1]: a foreign controller's state cannot be seen"),
        (expect(IAE.replace("iae", "error_norm")), "expect[1]: error_norm depends on"),
        (expect(IAE.replace("cB", "cA")), "expect[1]: unknown metric of cA"),
    ],
)
def test_what_cannot_be_done_or_seen_at_the_plant_is_refused(scenario, text, reason):
    assert reason in refusal(make_attach_plan, scenario(text))


@pytest.mark.parametrize("command", ["simulate", "test"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--via real-time", "did you mean 'realtime'"),
        ("--speed 5", "--speed needs --via realtime"),
        ("--via realtime --speed nan", "--speed: speed must be from"),
        ("--via lockstep --plant-url opc.tcp://127.0.0.1:0", "--plant-url needs --via realtime"),
        ("--via realtime --plant-url nowhere", "must have the form opc.tcp://HOST:PORT"),
        ("--via realtime --plant-url nowhere --design pi", "--design cannot go with --plant-url"),
    ],
)
def test_flags_that_do_not_fit_are_refused(command, flags, message):
    status, out, err = cli(command, "vdv-isothermal/steps", *flags.split())
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(("command", "flag"), [("simulate", "--csv"), ("test", "--junit")])
def test_an_output_never_replaces_the_scenario(scenario, command, flag):
    path = scenario(expect(IAE))
    before = path.read_text()
    assert cli(command, path, flag, path).status == 2
    assert "there is no folder" in cli(command, path, flag, path.parent / "no" / "file").err
    assert path.read_text() == before


RELAY = {"measurement": "cB", "output": "d", "direction": 1}
RELAY |= {"amplitude": 0.1, "band": 0.5, "leg_limit_s": 60}


@pytest.mark.parametrize("keys", [{"experiment": RELAY}, {"end_experiment": True}])
def test_an_event_cannot_run_an_experiment(keys):
    with pytest.raises(reactorloop.BadInputError, match="cannot run an `experiment`"):
        reactorloop.simulate("vdv-isothermal/steps", events=[{"at_s": 0} | keys])
