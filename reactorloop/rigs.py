"""Finding a rig, design or scenario: a shipped one by its name, the user's own by its path."""

import tomllib
from pathlib import Path

from reactor_core.errors import BadInputError, located, require_known, unknown_name
from reactor_core.files import files_by_name, read_text

DEFAULT_RIG = "vdv-isothermal"

_PACKAGE = Path(__file__).parent
# A wheel carries the rigs and the examples inside the package; a checkout keeps them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent
_SHIPPED = _ROOT / "configs"


def is_rig(folder: Path) -> bool:
    """Either file will do: a rig for a real plant or a foreign controller needs only one."""
    return (folder / "plant.toml").is_file() or (folder / "controller.toml").is_file()


def shipped_rigs() -> dict[str, Path]:
    return {folder.name: folder for folder in sorted(_SHIPPED.iterdir()) if is_rig(folder)}


def shipped_examples() -> dict[str, str]:
    """What each shows, by its name `examples/NAME`."""
    index = tomllib.loads(read_text(_ROOT / "examples" / "index.toml"))
    return {f"examples/{name}": summary for name, summary in index.items()}


def locate(reference: str | Path, relative_to: Path = Path()) -> Path:
    """A path under `examples/NAME` is in the shipped example, unless the user has that folder."""
    example = "/".join(Path(reference).parts[:2])
    is_ours = example in shipped_examples() and not (relative_to / example).exists()
    return (_ROOT if is_ours else relative_to) / reference


def is_shipped(path: Path) -> bool:
    return path.resolve().is_relative_to(_SHIPPED.resolve())


def find_rig(reference: str | Path, relative_to: Path = Path()) -> Path:
    """A bare name is the shipped rig if there is one, so write `./name` for a copy of that name."""
    shipped = shipped_rigs()
    if isinstance(reference, str) and reference in shipped:
        return shipped[reference]
    folder = locate(reference, relative_to)
    if is_rig(folder):
        return folder.resolve()
    if folder.exists():
        raise BadInputError(f"{folder} is not a rig: a folder with plant.toml or controller.toml")
    known = shipped_examples() if Path(reference).parts[:1] == ("examples",) else shipped
    raise BadInputError(f"{unknown_name('rig', str(reference), known)}, or the path of a folder")


def find_file(reference: str | Path, kind: str, suffix: str) -> Path:
    """A design or a scenario, given as the path of its file or as `RIG/NAME`."""
    path = locate(reference)
    if path.is_file() or path.suffix.lower() in (".toml", ".json"):
        return path
    if not path.name or path.parent == Path():
        raise BadInputError(
            f"{reference} is not a {kind}: give a file, or RIG/NAME as `reactorloop list` shows"
        )
    if (completed := path.with_name(path.name + suffix)).is_file():
        return completed
    rig = reference.rpartition("/")[0] if isinstance(reference, str) else path.parent
    files = files_by_name(find_rig(rig) / f"{kind}s", suffix)
    with located(rig):
        require_known(kind, [path.name], files)
    return files[path.name]
