"""Finding the class that a rig names as `module:Class`, ours or the user's."""

import functools
import importlib
import importlib.util
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any

from reactor_core.errors import BadInputError, first_paragraph, quote, unknown_name


def find_class(reference: str, base: type, folder: Path | None, package: str) -> Any:
    """Look for the module as a file in the rig's `folder`, in our `package`, then on `sys.path`."""
    module_name, _, class_name = reference.rpartition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in [*module_name.split("."), class_name]):
        raise BadInputError(f"{quote(reference)} must have the form 'module:Class'")
    module = _find_module(module_name, folder, package)
    candidates = {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, base) and value is not base
    }
    if class_name not in candidates:
        raise BadInputError(unknown_name(f"{base.__name__} class", class_name, candidates))
    return candidates[class_name]


def _find_module(name: str, folder: Path | None, package: str) -> ModuleType:
    try:
        if folder is not None and (file := folder / f"{name}.py").is_file():
            return _import_file(file.resolve(), file.stat().st_mtime_ns)
        for candidate in (f"{package}.{name}", name):
            try:
                return importlib.import_module(candidate)
            except ModuleNotFoundError as error:
                if not f"{candidate}.".startswith(f"{error.name}."):
                    raise
    except Exception as error:
        raise BadInputError(f"importing {name!r} failed: {_describe(error, folder)}") from error
    raise BadInputError(f"there is no {name}.py in the rig's folder, and no module of that name")


def _describe(error: Exception, folder: Path | None) -> str:
    """With the user's own line, and not that of the library which objected to it."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if folder and Path(frame.filename).parent == folder.resolve()]
    frame = (own or frames)[-1]
    text = f"{type(error).__name__}: {first_paragraph(error)}"
    if isinstance(error, ModuleNotFoundError) and folder and (folder / f"{error.name}.py").exists():
        text += "; a rig's files cannot import each other, so join them or install a package"
    return text if isinstance(error, SyntaxError) else f"{text} ({frame.filename}:{frame.lineno})"


@functools.cache
def _import_file(file: Path, _modified_ns: int) -> ModuleType:
    # The name depends on the path, so that two rigs may each have their own `plant.py`.
    name = f"_rig_{zlib.crc32(bytes(file)):08x}_{file.stem}"
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        raise ImportError(f"{file} is not a Python module")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
