"""FMUs that OpenModelica builds, against our own plant and against closed forms."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from controller_service.design import Specification
from controller_service.designs.loading import load_design
from controller_service.designs.synthesis import synthesize
from reactor_core.errors import CheckFailedError
from reactor_core.files import load_toml
from reactor_core.models.building import build_plant
from reactor_core.models.trimming import trim
from reactor_core.plants.vdv_isothermal import VanDeVusse
from reactorloop.rigs import shipped_rigs

pytestmark = [
    pytest.mark.reference,
    pytest.mark.skipif(not shutil.which("omc"), reason="OpenModelica's omc is not installed"),
]

SOURCES = Path(__file__).parent / "fmu_sources"
REACTOR = """
[inputs]
d = { low = 0, high = 3, nominal = 0.5714285714285714 }
[disturbances]
cA0 = { low = 0, high = 20, nominal = 10 }
[measurements]
cB = { low = 0, high = 5, nominal = 1.1170212765957446 }
"""
SWITCHING = """
[inputs]
u = { low = 0, high = 5, nominal = 1 }
[measurements]
y = { low = 0, high = 5, nominal = 1 }
crossed = { low = 0, high = 100, nominal = 0 }
ticks = { low = 0, high = 100, nominal = 0 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("openmodelica")


def plant_of(folder, name, interface, signals):
    if not (folder / f"{name}.fmu").exists():
        (folder / "build.mos").write_text(
            f'loadFile("{SOURCES / name}.mo");\n'
            f'buildModelFMU({name}, version="2.0", fmuType="me_cs", platforms={{"static"}});\n'
            "getErrorString();\n"
        )
        subprocess.run(["omc", "build.mos"], cwd=folder, check=True)
    keys = f'kind = "fmu"\nfile = "{name}.fmu"\ninterface = "{interface}"\n'
    (folder / "model.toml").write_text(keys + signals)
    return build_plant("model.toml", folder=folder)


def response(plant):
    """To steps of the flow and of the feed."""
    run, shown = plant.simulation(plant.nominal_state(), plant.nominal_input()), []
    for d, cA0 in [(0.9, 10), (0.3, 10), (0.3, 12)]:
        run.plant = plant.with_parameters({"cA0": cA0})
        for _ in range(30):
            run.advance(np.array([d]), 4)
            shown.append(run.outputs()[0])
    return shown


# In co-simulation it takes one Euler step for each of ours, of 0.1 s against a lag of 25 s.
@pytest.mark.parametrize(
    ("interface", "error"), [("model_exchange", 1e-8), ("co_simulation", 1e-3)]
)
def test_the_reactor_agrees_with_ours(folder, interface, error):
    plant = plant_of(folder, "VanDeVusse", interface, REACTOR)
    assert response(plant) == pytest.approx(response(VanDeVusse()), abs=error)
    (steady, *_), (ours, *_) = trim(plant, {"cB": 1.2}), trim(VanDeVusse(), {"cB": 1.2})
    assert steady.inputs == pytest.approx(ours.inputs, abs=1e-5)


def test_its_equations_give_the_certificate_that_ours_do(folder):
    plant_of(folder, "VanDeVusse", "model_exchange", REACTOR)
    path = shipped_rigs()["vdv-isothermal"] / "designs/pi.toml"
    specification = load_toml(Specification, path).model_copy(update={"model": "model.toml"})
    ours = load_design(path.with_suffix(".json")).findings
    assert synthesize(specification, folder).findings == pytest.approx(ours)


def test_events_are_located_and_an_assertion_is_reported(folder):
    plant = plant_of(folder, "Switching", "model_exchange", SWITCHING)
    run = plant.simulation(plant.nominal_state(), plant.nominal_input())
    run.advance(np.array([2.0]), 2)
    assert run.outputs() == pytest.approx([2 - np.exp(-2), np.log(2), 4], abs=1e-6)
    with pytest.raises(CheckFailedError, match=r"Switching\.fmu has failed"):
        run.advance(np.array([5.0]), 2)
