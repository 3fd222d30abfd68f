"""From a design file to a law that may run. No law is built without its certificate's check."""

import importlib
import pkgutil
from pathlib import Path
from types import ModuleType

import numpy as np

from controller_service.design import Design, DesignHeader, is_shipped_law
from controller_service.law import COVERED_DELAY, AnyLaw, Findings, Law, LoadedDesign
from reactor_core.errors import BadInputError, CheckFailedError, located, require_known
from reactor_core.files import load_json, parse
from reactor_core.models.building import build_plant
from reactor_core.models.holding import held_values, holding_others
from reactor_core.models.model_file import FilePlant
from reactor_core.models.plugins import find_class
from reactor_core.plant import Plant
from reactor_core.signals import by_name, check_values

_LAWS = "controller_service.laws"
"""Each package in it is a law. Nothing is registered."""


def shipped_laws() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(importlib.import_module(_LAWS).__path__)]


def law_module(law: str, part: str) -> ModuleType:
    """The `law` or the `synthesis` module of a shipped law."""
    with located("law"):
        require_known("law", [law], shipped_laws())
    return importlib.import_module(f"{_LAWS}.{law}.{part}")


def rig_folder_of(design_file: Path) -> Path:
    """Where the Python files are that a design may name."""
    folder = design_file.resolve().parent
    return folder.parent if folder.name == "designs" else folder


def nominal_model(header: DesignHeader, folder: Path | None) -> Plant | None:
    """The design's model, checked against the signals that the design names.

    Inputs that the design does not drive are held at their nominal values.
    """
    if header.model is None:
        return None
    model = build_plant(header.model, header.parameters, folder)
    require_known("measurement", header.needed_measurements, by_name(model.measurements))
    with located("outputs"):
        for end in (0, 1):
            limits = {name: bounds[end] for name, bounds in header.outputs.items()}
            check_values("input", limits, model.inputs)
        model = holding_others(model, header.outputs)
        if list(header.outputs) != list(inputs := by_name(model.inputs)):
            raise BadInputError(f"must be the model's inputs, in its order: {', '.join(inputs)}")
    return model


def build_law(
    design: Design, folder: Path | None = None, checked: Findings | None = None
) -> LoadedDesign:
    """`checked`: what another process of ours has found for this design with the same code."""
    law_class: type[AnyLaw]
    if is_shipped_law(design.law):
        law_class = law_module(design.law, "law").LAW
    else:
        with located("law"):
            law_class = find_class(design.law, Law, folder, _LAWS)
            missing = sorted(law_class.__abstractmethods__)
            if not hasattr(law_class, "gains_schema"):
                missing.append("gains_schema")
            if missing:
                raise BadInputError(f"{design.law} does not define {', '.join(missing)}")
    model = nominal_model(design, folder)
    with located("gains"):
        law = law_class(
            design.with_true_origin(), parse(law_class.gains_schema, design.gains), model
        )
    return certify(law) if checked is None else LoadedDesign(law, checked)


def certify(law: AnyLaw) -> LoadedDesign:
    edit = model_edit(law.design, law.model)
    place = f"{edit}, and its certificate fails on it" if edit else "certificate"
    with located(f"{place}, with {held} held" if (held := held_values(law.model)) else place):
        return LoadedDesign(law, _verified(law))


def _verified(law: AnyLaw) -> Findings:
    design = law.design
    try:
        with np.errstate(all="ignore"):
            findings = law.verify()
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise CheckFailedError(f"it cannot be evaluated for these gains: {error}") from None
    if (
        design.extra_delay_s
        and design.certificate.claim != "none"
        and COVERED_DELAY not in findings
    ):
        raise CheckFailedError(
            f"that of the law {design.law!r} cannot allow for a dead time; "
            'remove `extra_delay_s`, or use law = "pid"'
        )
    return findings


def model_edit(design: Design, model: Plant | None) -> str | None:
    """Says so, if the design's model file is not the one that it was made with."""
    if isinstance(model, FilePlant) and design.model_sha256 not in (None, model.fingerprint()):
        return f"{design.model} has changed since the design was made"
    return None


def load_design(path: Path) -> LoadedDesign:
    design = load_json(Design, path)
    with located(path):
        return build_law(design, rig_folder_of(path))
