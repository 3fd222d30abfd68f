"""Reading and writing users' files, with errors that name the file, the key and the remedy."""

import json
import os
import re
import secrets
import shutil
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, TextIO, TypeVar

import webencodings  # type: ignore[import-untyped]
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    WrapValidator,
    model_validator,
)

from reactor_core.errors import BadInputError, located, quote, require_known

MAX_FILE_BYTES = 8 * 2**20
MAX_NESTING = 64
_MOST_ERRORS_SHOWN = 5
# Pydantic's own words for these name Python's types and our classes, which no file shows.
_SHAPES = {
    "dict_type": "a table of names and values",
    "model_type": "a table of names and values",
    "tuple_type": "a list",
}


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] >= bounds[1]:
        raise ValueError(f"a range is [low, high] with low below high, not {list(bounds)}")
    return bounds


def _readable_format(version: int) -> int:
    if version != 1:
        raise ValueError(f"this release reads format 1, not {version}; a newer one may read it")
    return version


# Strict, so that `true` is not taken for 1.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, ge=0)]
Range = Annotated[tuple[Number, Number], AfterValidator(_ordered)]
Vector = tuple[Number, ...]
Matrix = tuple[Vector, ...]
FormatVersion = Annotated[int, Field(strict=True), AfterValidator(_readable_format)]


def _name_or_values(given: object, _: object) -> str | dict[str, float]:
    """Left to itself, pydantic would complain once for each half of the union."""
    return given if isinstance(given, str) else _VALUES.validate_python(given)


_VALUES = TypeAdapter(dict[str, Number], config=ConfigDict(defer_build=True))
NameOrValues = Annotated[str | dict[str, Number], WrapValidator(_name_or_values)]


class Schema(BaseModel):
    """Base of everything read from a file: immutable, finite, and with no unknown key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _suggest_nearest_key(cls, data: Any) -> Any:
        if isinstance(data, dict):
            keys = {field.alias or name: name for name, field in cls.model_fields.items()}
            by_name = keys.values() if cls.model_config.get("validate_by_name") else ()
            require_known("key", (key for key in data if key not in by_name), keys)
        return data


SchemaT = TypeVar("SchemaT", bound=BaseModel)


def parse(schema: type[SchemaT], data: object) -> SchemaT:
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        raise BadInputError(
            "; ".join(map(describe_problem, first_causes(error.errors())))
        ) from None


def first_causes(found: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """A list whose entries were all refused is reported as too short as well, which misleads."""
    holders = {each["loc"][:depth] for each in found for depth in range(len(each["loc"]))}
    causes = [each for each in found if each["type"] != "too_short" or each["loc"] not in holders]
    return causes[:_MOST_ERRORS_SHOWN]


def describe_problem(problem: Mapping[str, Any]) -> str:
    """Word one of pydantic's errors as `key: what is wrong`. List entries count from 1."""
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in problem["loc"])
    key = "".join(steps).removeprefix(".")
    if problem["type"] == "missing":
        message = "is required"
    elif problem["type"] == "value_error":
        message = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] == "tuple_type" and isinstance(problem["input"], dict):
        message = "should be a list, not a table; in TOML, a list's tables have [[double brackets]]"
    elif problem["type"] == "too_long":
        sizes = problem["ctx"]
        message = f"may have at most {sizes['max_length']} entries, not {sizes['actual_length']}"
    elif problem["type"] == "too_short":
        least, given = problem["ctx"]["min_length"], problem["ctx"]["actual_length"]
        message = f"needs at least {least} {'entry' if least == 1 else 'entries'}, not {given}"
    elif shape := _SHAPES.get(problem["type"]):
        message = f"should be {shape}, not {quote(problem['input'])}"
    else:
        message = f"{problem['msg'].removeprefix('Input ')}, not {quote(problem['input'])}"
    return f"{key}: {message}" if key else str(message)


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, or in UTF-16 with a byte-order mark, with plain line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise BadInputError(f"{path}: cannot read it: {error.strerror}") from None
    except ValueError:  # such as a NUL, which a file can name and no file can be named
        raise BadInputError(f"{quote(str(path))} cannot be the name of a file") from None
    if len(raw) > MAX_FILE_BYTES:
        raise BadInputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    with located(path):
        return decode_text(raw)


def decode_text(raw: bytes) -> str:
    try:
        text: str = webencodings.decode(raw, "utf-8", errors="strict")[0]
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise BadInputError(f"line {line} is not UTF-8; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _load(schema: type[SchemaT], path: Path, syntax: str, loads: Callable[[str], Any]) -> SchemaT:
    text = read_text(path)
    with located(path):
        return _parse_text(schema, text, syntax, loads)


def _parse_text(
    schema: type[SchemaT], text: str, syntax: str, loads: Callable[[str], Any]
) -> SchemaT:
    try:
        data = loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInputError(f"not valid {syntax}: {error}{_line_at(error, text)}") from None
    _check_nesting(data)
    return parse(schema, data)


def _check_nesting(data: object, depth: int = 0) -> None:
    """TOML's dotted keys nest without limit, and whatever then walks the data would overflow."""
    if isinstance(data, dict | list):
        if depth == MAX_NESTING:
            raise BadInputError(f"tables and lists are nested more than {MAX_NESTING} deep")
        for item in data.values() if isinstance(data, dict) else data:
            _check_nesting(item, depth + 1)


def _line_at(error: Exception, text: str) -> str:
    """The line that a parser's message names, quoted so that invisible characters show."""
    found = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    return f": {quote(lines[int(found[1]) - 1])}" if found and int(found[1]) <= len(lines) else ""


def load_toml(schema: type[SchemaT], path: Path) -> SchemaT:
    return _load(schema, path, "TOML", tomllib.loads)


def load_json(schema: type[SchemaT], path: Path) -> SchemaT:
    return _load(schema, path, "JSON", json.loads)


def parse_json(schema: type[SchemaT], text: str) -> SchemaT:
    return _parse_text(schema, text, "JSON", json.loads)


def files_by_name(folder: Path, suffix: str) -> dict[str, Path]:
    """The visible files with this suffix, in any letter case, by their names without it."""
    files = sorted(folder.glob("[!.]*"), key=lambda file: file.stem)
    return {file.stem: file for file in files if file.suffix.lower() == suffix}


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A file that takes the place of `path` once it is whole. A failure leaves the old one."""
    target = Path(os.path.realpath(path))  # a link stays a link
    draft = target.parent / f".reactorloop-{secrets.token_hex(8)}"
    try:
        if path.exists() and not path.is_file():  # a pipe or a device is written, not replaced
            with path.open("w", encoding="utf-8", newline="") as file:
                yield file
            return
        with draft.open("x", encoding="utf-8", newline="") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise BadInputError(f"{path}: cannot write it: {error.strerror}") from None
    except UnicodeEncodeError as error:
        line = error.object[error.object.rfind("\n", 0, error.start) + 1 : error.end]
        raise BadInputError(
            f"{path}: cannot write it: {quote(line[-40:])} is not UTF-8; rename what it names"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text)


@contextmanager
def filling(folder: Path) -> Iterator[None]:
    """Take back what a failure leaves in a folder, so that the command can be given again."""
    before = set(folder.iterdir())
    try:
        yield
    except BaseException:
        for added in set(folder.iterdir()) - before:
            if added.is_dir():
                shutil.rmtree(added)
            else:
                added.unlink()
        raise
