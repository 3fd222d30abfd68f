import os

import pytest

from controller_service.config import ControllerConfig
from plant_emulator.config import PlantConfig, load_plant
from reactor_core.errors import BadInputError
from reactor_core.files import MAX_FILE_BYTES, load_toml, write_text
from reactorloop.rigs import find_rig
from tests.support.cli import cli
from tests.support.disk import full_disk

RIG = find_rig("vdv-isothermal")
PLANT = (RIG / "plant.toml").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    original = RIG / "controller.toml"
    saved = tmp_path / "controller.toml"
    saved.write_bytes(original.read_text().replace("\n", line_end).encode(encoding))
    assert load_toml(ControllerConfig, saved) == load_toml(ControllerConfig, original)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("watchdog_s", "Watchdog_S", "unknown key 'Watchdog_S'; did you mean 'watchdog_s'"),
        ("watchdog_s = 20", "", "watchdog_s: is required"),
        ("speed = 10", "speed = nan", "speed: should be a finite number"),
        ("speed = 10", "speed = true", "speed: should be a valid number, not True"),
        ("speed = 10", "speed = 1,5", "not valid TOML.*line 4"),
        ("speed = 10", "speed =\u00a010", r"not valid TOML.*'speed =\\xa010'"),
        ("format = 1", "format = 2", "format: this release reads format 1, not 2"),
        ("d = 0.57", "d = 7.57", "safe_inputs: d = 7.57.* is outside 0 to 3 1/min"),
        ("cB = ", "CB = ", "noise: unknown measurement 'CB'; did you mean 'cB'"),
        ("WithByproducts", "s", "model: unknown Plant class 'VanDeVusses'; did you mean"),
        ("vdv_isothermal:", "missing:", "model: there is no missing.py"),
        ("[noise]", "[[noise]]", "noise: should be a table of names and values"),
        ("[noise]", "[trips]", r"trips: should be a list.*\[\[double brackets"),
        ("seed = 1", "start.state = { cA = '2' }", "start.state.cA: should be a valid number"),
        ("seed = 1", "parameters = { k4 = 1 }", "parameters: unknown parameter 'k4'"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(tmp_path, old, new, message):
    (tmp_path / "plant.toml").write_text(PLANT.replace(old, new))
    with pytest.raises(BadInputError, match=f"plant.toml: {message}"):
        load_plant(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("format = 1\n# 20 °C".encode("cp1252"), "line 2 is not UTF-8"),
        (b"#" * (MAX_FILE_BYTES + 1), "larger than the limit of 8 MiB"),
        (b"a = " + b"[" * 100_000, "not valid TOML"),
        (b"speed" + b".a" * 3000 + b" = 1", "nested more than 64 deep"),
        (b"[parameters" + b".a" * 3000 + b"]", "nested more than 64 deep"),
    ],
    ids=["legacy encoding", "too large", "too deep", "dotted key", "dotted table"],
)
def test_an_unreadable_file_says_why(tmp_path, content, message):
    (tmp_path / "plant.toml").write_bytes(content)
    with pytest.raises(BadInputError, match=message):
        load_toml(PlantConfig, tmp_path / "plant.toml")


def test_an_error_in_a_users_module_names_its_line(tmp_path):
    (tmp_path / "mine.py").write_text("x = 1\ny = z\n")
    (tmp_path / "plant.toml").write_text(PLANT.replace("vdv_isothermal:", "mine:"))
    with pytest.raises(BadInputError, match=r"NameError.*mine.py:2"):
        load_plant(tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        ("simulate", "vdv-isothermal/sensor-failure", "--csv"),
        ("simulate", "vdv-isothermal/sensor-failure", "--report"),
        ("test", "vdv-isothermal/sensor-failure", "--junit"),
        ("tags", "vdv-isothermal", "-o"),
    ],
    ids=lambda command: command[-1],
)
def test_a_write_that_fails_keeps_the_earlier_file(tmp_path, command):
    (earlier := tmp_path / "earlier").write_text("yesterday's")
    with full_disk(after_bytes=100):
        outcome = cli(*command, earlier)
    assert (outcome.status, "cannot write it: File too large" in outcome.err) == (2, True)
    assert {file: file.read_text() for file in tmp_path.iterdir()} == {earlier: "yesterday's"}


def test_a_copy_of_a_rig_that_a_full_disk_stopped_can_be_made_again(tmp_path):
    with full_disk(after_bytes=100):
        assert cli("init", "vdv-isothermal", tmp_path).status == 2
    assert cli("init", "vdv-isothermal", tmp_path).status == 0


def test_a_replaced_file_stays_private(tmp_path):
    (file := tmp_path / "private").touch(0o600)
    write_text(file, "text")
    assert (file.stat().st_mode & 0o777, file.read_text()) == (0o600, "text")


def test_writing_goes_through_a_link_and_into_a_pipe_and_replaces_neither(tmp_path):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to("file")
    write_text(link, "text")
    assert (link.is_symlink(), (tmp_path / "file").read_text()) == (True, "text")

    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_text(pipe, "text")
        assert (pipe.is_fifo(), reader.read()) == (True, "text")


def test_text_that_utf8_cannot_hold_is_refused_and_the_old_file_stays(tmp_path):
    write_text(path := tmp_path / "worst.toml", "old")
    with pytest.raises(BadInputError, match=r"caf\\udce9' is not UTF-8"):
        write_text(path, 'format = 1\nrig = "caf\udce9"')
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
