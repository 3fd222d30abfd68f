"""Transfer models from `u` and `d` to `y`, unless a path names other signals."""

from reactor_core.files import parse
from reactor_core.models.transfer.plant import transfer_class
from reactor_core.models.transfer.schema import TransferModel

SIGNAL = {"low": -10, "high": 10, "nominal": 1}


def model_of(*paths, **keys):
    signals = {
        "inputs": {"u": SIGNAL},
        "disturbances": {"d": SIGNAL},
        "measurements": {"y": SIGNAL},
    }
    paths = [{"from": "u", "to": "y"} | path for path in paths]
    return parse(TransferModel, signals | {"paths": paths} | keys)


def fresh_run(plant):
    return plant.simulation(plant.nominal_state(), plant.nominal_input())


def plant_of(*paths, **keys):
    return transfer_class(model_of(*paths, **keys))()
