"""From a model file to a class of plant, by the file's `kind`."""

import importlib
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from reactor_core.errors import located, require_known
from reactor_core.files import FormatVersion, load_toml
from reactor_core.models.model_file import FilePlant

_KINDS = {
    "transfer": "reactor_core.models.transfer.plant",
    "fmu": "reactor_core.models.fmu.plant",
}
"""The module of each kind, imported when it is needed. It has a function `load(path)`."""


class _Header(BaseModel):
    model_config = ConfigDict(defer_build=True)

    format: FormatVersion = 1
    kind: str


def is_model_file(model: str) -> bool:
    return model.lower().endswith(".toml")


def load_plant_class(path: Path) -> type[FilePlant]:
    kind = load_toml(_Header, path).kind
    with located(path):
        require_known("kind", [kind], _KINDS)
        module = importlib.import_module(_KINDS[kind])
    plant_class: type[FilePlant] = module.load(path)
    return plant_class
