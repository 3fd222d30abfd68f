import csv
import json
import os

import pytest

from reactorloop.rigs import shipped_rigs
from tests.support.cli import cli


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init", "vdv-isothermal", "mine").status == 0
    return tmp_path / "mine"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_list_shows_every_rig_with_its_default_design():
    listing = cli("list").out
    assert all(f"{name}: " in listing for name in shipped_rigs())
    assert "fuzzy-lqi (default)" in listing


def test_simulate_prints_json_and_writes_a_row_for_each_sample(tmp_path):
    done = cli("simulate", "vdv-isothermal/handover", "--json", "--csv", tmp_path / "run.csv")
    summary = json.loads(done.out)
    assert (summary["scenario"], summary["design"]) == ("vdv-isothermal/handover", "fuzzy-lqi")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert (len(rows), rows[0]["time_s"], rows[0]["mode"]) == (1700, "0.0", "manual")
    assert rows[0].keys() >= {"sp.cB", "pv.cB", "true.cB", "est.cA", "out.d", "applied.d"}
    iae = 0.6 * sum(abs(float(row["sp.cB"]) - float(row["true.cB"])) for row in rows)
    assert summary["metrics"]["cB"]["iae"] == pytest.approx(iae, rel=1e-9)


def test_a_copied_design_can_be_edited_synthesized_and_verified(rig):
    edit(rig / "designs/pi.toml", "kp = 1.053", "kp = 0.5")
    assert "has changed" in cli("verify", "mine/pi").err
    assert cli("check", "mine").status == 1
    assert cli("design", "mine/pi").status == 0
    assert json.loads((rig / "designs/pi.json").read_text())["gains"]["loops"][0]["kp"] == 0.5
    verified = cli("verify", rig / "designs/pi.json")
    assert (verified.status, verified.err) == (0, "")


def test_every_run_says_so_if_the_specification_was_edited_and_not_synthesized(rig):
    (rig / "short.toml").write_text('design = "pi"\nduration_s = 6\nexpect = [{ mode = "auto" }]\n')
    assert "warning" not in cli("test", "mine/short.toml").out
    edit(rig / "designs/pi.toml", "kp = 1.053", "kp = 0.1")
    warning = "pi.toml has changed, but pi.json has the old gains; run: reactorloop design"
    assert warning in cli("test", "mine/short.toml").out
    assert warning in cli("simulate", "mine/short.toml", "--design", "mine/designs/pi.toml").err
    assert f"pi: {warning}" in cli("compare", "mine/short.toml", "--jobs", 1).err
    assert warning in cli("sweep", "mine/short.toml", "--vary", "k1=1%", "--jobs", 1).err
    edit(rig / "designs/pi.toml", "kp = 0.1", "kp = 0,1")
    assert warning in cli("simulate", "mine/short.toml").err


def test_designing_a_shipped_one_writes_here_and_not_into_the_package(rig):
    assert cli("design", "vdv-isothermal/pi").out.startswith("Wrote pi.json")
    assert (rig.parent / "pi.json").read_text() == (rig / "designs/pi.json").read_text()


def test_a_failed_synthesis_leaves_the_old_design(rig):
    before = (rig / "designs/fuzzy-lqi.json").read_text()
    edit(rig / "designs/fuzzy-lqi.toml", "[0.1, 0.1, 50]", "[1, 1, 100]")
    done = cli("design", "mine/designs/fuzzy-lqi.toml")
    assert (done.status, "infeasible" in done.err) == (1, True)
    assert (rig / "designs/fuzzy-lqi.json").read_text() == before


@pytest.mark.parametrize(
    "command",
    [("verify", "mine/pi"), ("simulate", "mine/feed", "--design", "pi"), ("controller", "mine")],
)
def test_an_edited_gain_that_breaks_the_certificate_is_refused_everywhere(rig, command):
    edit(rig / "designs/pi.json", "1.053", "-1.053")
    done = cli(*command)
    assert done.status == 1
    assert "pi.json: certificate: the loop sampled every 0.6 s is unstable" in done.err


def test_a_design_for_other_signals_is_refused(rig):
    design = json.loads((rig / "designs/pi.json").read_text())
    design |= {"model": None, "outputs": {"valve": [0, 1]}}
    design["certificate"]["claim"] = "none"
    (rig / "designs/pi.json").write_text(json.dumps(design))
    done = cli("controller", "mine")
    assert done.status == 2
    assert "the design 'pi' is for other signals: unknown output 'valve'" in done.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (("simulate", "vdv-isotermal/steps"), "did you mean 'vdv-isothermal'"),
        (("simulate", "vdv-isothermal/step"), "did you mean 'steps'"),
        (("simulate", "steps"), "RIG/NAME"),
        (("simulate", "vdv-isothermal/steps", "--design", "PI"), "did you mean 'pi'"),
        (("verify", "nowhere.json"), "nowhere.json: cannot read it"),
        (("design", "mine/designs/pi.json"), "takes the TOML file"),
        (("design", "mine/designs/pi.toml", "-o", "."), "it is a folder"),
        (("check", "x" * 300), "name too long"),
        (("init", "vdv-isothermal", "mine"), "not an empty folder"),
        (("plant", "mine", "--speed", "0"), "--speed: speed must be from"),
        (("plant", "mine", "--host", "0.0.0.0"), "--insecure"),
        (("controller", "mine", "--host", "0.0.0.0"), "--insecure"),
        (("up", "--host", "0.0.0.0"), "--insecure"),
        (("controller", "mine", "--plant-url", "localhost"), "opc.tcp://HOST:PORT"),
    ],
)
def test_bad_input_gets_a_message_and_status_2(rig, command, message):
    done = cli(*command)
    assert done.status == 2
    assert message in done.err


@pytest.mark.parametrize(
    "command",
    [
        ("simulate", "mine/feed", "--csv", "loop.toml"),
        ("simulate", "mine/feed", "--report", "loop.toml/page.html"),
        ("simulate", "loop.toml"),
        ("design", "mine/pi", "-o", "loop.toml"),
        ("test", "mine/feed", "--junit", "loop.toml"),
        ("test", "loop.toml"),
        ("replay", "loop.toml", "--rig", "mine"),
        ("tags", "mine", "-o", "loop.toml"),
    ],
)
def test_a_link_to_itself_is_refused_and_left_alone(rig, command):
    (link := rig.parent / "loop.toml").symlink_to("loop.toml")
    done = cli(*command)
    assert (done.status, "symbolic links" in done.err, link.is_symlink()) == (2, True, True)


@pytest.mark.parametrize("command", ["simulate", "test"])
@pytest.mark.parametrize(
    "line",
    [
        'design = "a\\u0000.json"',
        'design = "a\\u0000/b"',
        'rig = "a\\u0000"',
        'events = [{ at_s = 1, design = "a\\u0000.toml" }]',
    ],
)
def test_a_nul_in_a_name_is_refused_and_shown(rig, command, line):
    (rig / "short.toml").write_text(f"duration_s = 6\n{line}\n")
    done = cli(command, "mine/short.toml")
    assert (done.status, "a\\x00" in done.err) == (2, True)


@pytest.mark.parametrize(
    "command", [("simulate",), ("compare", "--jobs", 1), ("sweep", "--vary", "k1=1%", "--jobs", 1)]
)
def test_a_file_name_that_is_not_utf8_is_reported_with_an_escape(rig, command):
    scenario = rig / os.fsdecode(b"caf\xe9.toml")
    scenario.write_text('duration_s = 6\nexpect = [{ mode = "auto" }]\n')
    assert cli(*command, scenario, "--report", "out").status == 0
    assert "caf\\udce9" in (rig.parent / "out").read_text(encoding="utf-8")
    worst = [f"{scenario.stem}-worst.toml"] if "sweep" in command else []
    assert sorted(file.name for file in rig.parent.iterdir()) == [*worst, "mine", "out"]
