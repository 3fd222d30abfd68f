"""The product as it is installed and deployed, away from this checkout."""

import json
import os
import re
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.support.services import REACTORLOOP, LiveRig, Service
from tests.support.tools import require_program
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system
ROOT = Path(__file__).parents[2]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def install(source, folder):
    """Into a new environment that borrows our dependencies, but not this checkout."""
    venv.create(folder)
    python = folder / "bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", source)
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    where = run(python, "-P", "-c", "import reactorloop; print(reactorloop.__file__)")
    assert Path(where.strip()).is_relative_to(folder)
    return (folder / "bin/reactorloop",)


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)  # by way of the sdist
    return install(next(folder.glob("*.whl")), folder / "environment")


def test_the_wheel_runs_from_any_folder(from_wheel, tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit('the working folder was imported')")
    with LiveRig(tmp_path, program=from_wheel) as rig:
        rig.up()
        assert rig.wait_for_samples(3)["actual_mode"] == "auto"
        assert rig.http.get("/", follow_redirects=True).is_success


@pytest.mark.parametrize(("example", "loop"), [("own-plant", "tank"), ("own-law", "reactor")])
def test_a_users_own_parts_run_live_from_the_wheel(from_wheel, tmp_path, example, loop):
    run(*from_wheel, "init", f"examples/{example}", "my-rig", cwd=tmp_path)
    with LiveRig(tmp_path, tmp_path / "my-rig", program=from_wheel) as rig:
        rig.start("up").wait_for_port(rig.http_port)
        rig.wait_for_mode("auto", loop)
        assert rig.wait_for_samples(3, loop)["actual_mode"] == "auto"


def test_an_install_from_a_git_url_runs(tmp_path):
    require_program("git")
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    program = install(f"git+file://{ROOT}", tmp_path / "environment")
    with LiveRig(tmp_path, program=program) as rig:
        rig.up()
        assert rig.wait_for_samples(3)["actual_mode"] == "auto"


@pytest.fixture(scope="module")
def composed():
    program = require_program("docker-compose")
    environment = {key: value for key, value in os.environ.items() if key != "RIG"}
    config = run(program, "config", "--format", "json", cwd=ROOT, env=environment)
    return json.loads(config)["services"]


def test_compose_publishes_on_loopback_only_and_keeps_its_data(composed):
    assert {p["host_ip"] for s in composed.values() for p in s["ports"]} == {"127.0.0.1"}
    controller = composed["controller"]
    (volume,) = controller["volumes"]
    assert Path(controller["environment"]["REACTORLOOP_DATA_DIR"]).is_relative_to(volume["target"])
    assert "\nUSER reactorloop\n" in (ROOT / "Dockerfile").read_text()


def test_the_commands_and_health_checks_of_compose_work_as_local_processes(composed, tmp_path):
    """Only what a container would map is replaced: ports, the host `plant`, and the volume."""
    with LiveRig(tmp_path) as rig:
        mapped = {
            "//plant:": "//127.0.0.1:",
            "4840": str(rig.plant_port),
            "4841": str(rig.scada_port),
            "8000": str(rig.http_port),
            "/data/": f"{tmp_path}/",
        }

        def here(text):
            return re.sub("|".join(mapped), lambda found: mapped[found[0]], text)

        def is_healthy(name):
            _, _, *arguments = composed[name]["healthcheck"]["test"]
            check = [sys.executable, *map(here, arguments)]
            return subprocess.run(check, capture_output=True, check=False).returncode == 0

        for name in ("controller", "plant"):
            assert not is_healthy(name)
            service = composed[name]
            environment = {key: here(value) for key, value in service["environment"].items()}
            rig.adopt(Service([*REACTORLOOP, *service["command"]], tmp_path / name, environment))
        wait_for(lambda: is_healthy("plant") and is_healthy("controller"), "both health checks")
        assert rig.put("setpoints", {"cB": 1.15})["actual_mode"] == "auto"
