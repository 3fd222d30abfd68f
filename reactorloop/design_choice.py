"""Which file the name of a design means, from any folder, and whether that file is current."""

import contextlib
import shlex
from pathlib import Path

from controller_service.design import Design, Specification
from controller_service.designs.loading import model_edit, nominal_model, rig_folder_of
from controller_service.designs.synthesis import specification_digest
from controller_service.rig import design_files
from reactor_core.errors import BadInputError, require_known
from reactor_core.files import load_json, load_toml
from reactorloop.rigs import find_file, locate


def design_file(choice: str, rig: Path, base: Path = Path()) -> Path:
    """One of the rig's designs by name, either of its files relative to `base`, or `RIG/NAME`."""
    files = design_files(rig)
    if Path(choice).suffix.lower() == ".json" and choice not in files:
        return locate(choice, base)
    if Path(choice).suffix.lower() == ".toml" and choice not in files:
        return locate(choice, base).with_suffix(".json")
    if Path(choice).parent == Path():
        require_known("design", [choice], files)
        return files[choice]
    return find_file(choice, "design", ".json")


def portable_name(file: Path, rig: Path) -> str:
    return file.stem if design_files(rig).get(file.stem) == file else str(file.absolute())


def is_made_from(design: Design, source: Path) -> bool:
    return design.specification_sha256 == specification_digest(load_toml(Specification, source))


def staleness(path: Path, design: Design) -> list[str]:
    """A warning, if the model file or the specification is not the one it was made from."""
    source = path.with_suffix(".toml")
    if edit := edited_model(path, design):
        return [edit]
    if not source.is_file():
        return []
    with contextlib.suppress(BadInputError):  # one that no longer loads has changed too
        if is_made_from(design, source):
            return []
    return [f"{source.name} has changed, but {path.name} has the old gains; {_remedy(path)}"]


def edited_model(path: Path, design: Design) -> str | None:
    """What to tell the user, if this design's model file has changed."""
    if design.model_sha256 is None:
        return None
    edit = model_edit(design, nominal_model(design, rig_folder_of(path)))
    return edit and f"{edit}; {_remedy(path)}"


def outdated_origin(specification: Specification, design: Design, replaced: Path) -> list[str]:
    """A warning, if an edit has changed the gains but not what the user says of them."""
    with contextlib.suppress(BadInputError):  # there may be no earlier result
        old = load_json(Design, replaced)
        is_edited = old.specification_sha256 != design.specification_sha256
        is_kept = "origin" in specification.model_fields_set and old.origin == design.origin
        if is_edited and is_kept and old.gains != design.gains:
            return ["the gains have changed, but `origin` has not; rewrite it, or remove it"]
    return []


def _remedy(path: Path) -> str:
    return "run: " + shlex.join(["reactorloop", "design", str(path.with_suffix(".toml"))])
