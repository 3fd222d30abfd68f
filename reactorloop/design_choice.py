"""Naming a design so that the name means the same file from any folder."""

from pathlib import Path

from controller_service.loop.setup import design_files
from reactor_core.errors import require_known
from reactorloop.rigs import find_file


def design_file(choice: str, rig: Path, base: Path = Path()) -> Path:
    """One of the rig's designs by name, a JSON file relative to `base`, or `RIG/NAME`."""
    files = design_files(rig)
    if Path(choice).suffix.lower() == ".json" and choice not in files:
        return base / choice
    if Path(choice).parent == Path():
        require_known("design", [choice], files)
        return files[choice]
    return find_file(choice, "design", ".json")


def portable_name(choice: str, rig: Path, base: Path = Path()) -> str:
    return choice if choice in design_files(rig) else str(design_file(choice, rig, base).absolute())
