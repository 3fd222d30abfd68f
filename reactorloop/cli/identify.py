"""`identify`."""

import json
import math
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from reactor_core.errors import BadInputError, located, quote, require_known
from reactorloop.cli.outputs import check_outputs, empty_folder, print_warnings, require_empty
from reactorloop.cli.studies import AsJson, Report

if TYPE_CHECKING:
    from reactorloop.studies.identify.findings import FindingsTable

app = typer.Typer()


def _flag(panel: str, words: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=words, rich_help_panel=panel, show_default=False, **more)


_FILE, _MODEL, _TUNING, _RIG = "Reading the file", "The model", "The tunings", "A rig's parameters"
_Names = list[str] | None
_Range = tuple[float, float] | None


@app.command(context_settings={"allow_extra_args": True})
def identify(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A trend export, a history or a trace, as CSV.")],
    inputs: Annotated[
        _Names,
        typer.Option(
            "--input",
            help="A column, by title or number. Repeat it for disturbances that were logged.",
        ),
    ] = None,
    output: Annotated[str | None, typer.Option(help="The column of the measurement.")] = None,
    model_file: Annotated[
        Path | None, typer.Option("--model-file", "-o", help="Write the model here.")
    ] = None,
    twin: Annotated[
        Path | None, typer.Option(help="Write a rig that emulates the process, in a new folder.")
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
    time: Annotated[
        _Names, _flag(_FILE, "Default: time_s, or the first column. Twice for a date and a time.")
    ] = None,
    interval_s: Annotated[float | None, _flag(_FILE, "Between rows that have no time.")] = None,
    time_unit: Annotated[
        Literal["ms", "s", "min", "h", "d"] | None, _flag(_FILE, "Default: the title's, or s.")
    ] = None,
    day_first: Annotated[
        bool | None, _flag(_FILE, "How to read 01/02/2024.", "--day-first/--month-first")
    ] = None,
    decimal: Annotated[Literal[".", ","] | None, _flag(_FILE, "The decimal mark.")] = None,
    encoding: Annotated[str, _flag(_FILE, "Such as windows-1252. Default: UTF-8.")] = "utf-8",
    bad_value: Annotated[
        list[float] | None, _flag(_FILE, "A number that means none, such as -9999. Repeatable.")
    ] = None,
    run: Annotated[str | None, _flag(_FILE, "Which run of a history.")] = None,
    from_s: Annotated[float, _flag(_FILE, "Leave out earlier rows.")] = -math.inf,
    to_s: Annotated[float, _flag(_FILE, "Leave out later rows.")] = math.inf,
    input_before: Annotated[
        _Names, _flag(_MODEL, "The input before the first row: VALUE, or COLUMN=VALUE.")
    ] = None,
    start: Annotated[
        Literal["rest", "free", "drift"] | None,
        _flag(_MODEL, "Steady, still settling, or drifting. Default: what fits best."),
    ] = None,
    structure: Annotated[
        str | None, _flag(_MODEL, "P1, P2, P2Z, I0 or I1. Default: what fits best.")
    ] = None,
    input_range: Annotated[_Range, _flag(_MODEL, "LOW HIGH. Default: a guess.")] = None,
    output_range: Annotated[_Range, _flag(_MODEL, "LOW HIGH. Default: a guess.")] = None,
    sample_time_s: Annotated[
        float | None, _flag(_TUNING, "The controller's. Default: the file's interval.")
    ] = None,
    ms: Annotated[float, _flag(_TUNING, "The peak sensitivity. Default: 1.6.")] = 1.6,
    noise_gain: Annotated[
        float | None, _flag(_TUNING, "Its limit. Default: 50 over the process's gain.")
    ] = None,
    rig: Annotated[str | None, _flag(_RIG, "Fit its own model, not a transfer model.")] = None,
    fit: Annotated[_Names, _flag(_RIG, "The parameters to fit, by name.")] = None,
) -> None:
    """Fit a model with dead time to logged data, and tune for it. Exit 1 if they support none."""
    from controller_service.identification.structures import StartKind, Structure
    from controller_service.laws.pid.tuner import Tune
    from reactor_core.files import parse, write_text
    from reactorloop.rigs import find_rig
    from reactorloop.studies.identify import findings, log, modelling, parameters
    from reactorloop.studies.identify import report as reports
    from reactorloop.studies.identify.twin import model_text, write_twin

    _check_times({"--interval-s": interval_s, "--sample-time-s": sample_time_s})
    check_outputs([model_file, report], [file])
    options = log.LogOptions(
        time=time or (),
        interval_s=interval_s,
        time_unit=time_unit,
        day_first=day_first,
        decimal=decimal,
        encoding=encoding,
        bad_value=bad_value or (),
        run=run,
        from_s=from_s,
        to_s=to_s,
    )
    if rig or fit:
        others = (inputs, output, model_file, twin, input_before, structure, start == "drift")
        if not (rig and fit) or any(others):
            raise BadInputError(
                "--rig and --fit go together, and without --input, --output, -o, --twin, "
                "--input-before, --structure or --start drift"
            )
        names = list(dict.fromkeys(" ".join([*fit, *context.args]).replace(",", " ").split()))
        fitted = parameters.calibrate(file, find_rig(rig), names, options, start != "free")
        print_warnings(fitted.warnings)
        if report:
            reports.write_parameter_report(fitted, report)
        _show(findings.parameter_tables(fitted), findings.parameter_data(fitted), as_json)
        return
    if not (inputs and output) or context.args:
        raise BadInputError("give one file, with --input and --output, or with --rig and --fit")
    with located("--structure"):
        require_known(
            "structure",
            [structure.upper()] if structure else [],
            [kind.value for kind in Structure],
        )
    if twin:
        require_empty(twin)
    request = modelling.ModelRequest(
        inputs,
        output,
        _values_before(input_before or [], inputs),
        Structure(structure.upper()) if structure else None,
        StartKind(start) if start else None,
        input_range,
        output_range,
        sample_time_s,
        parse(Tune, {"ms": ms, "noise_gain": noise_gain}),
    )
    found = modelling.identify(file, request, options)
    print_warnings(found.warnings)
    if model_file:
        write_text(model_file, model_text(found))
    if report:
        reports.write_model_report(found, report)
    if twin:
        with empty_folder(twin):
            write_twin(found, twin)
    _show(findings.model_tables(found), findings.model_data(found), as_json)
    if twin and not as_json:
        print(f"Run the twin with: reactorloop up {shlex.quote(str(twin.resolve()))}")


def _check_times(flags: Mapping[str, float | None]) -> None:
    for flag, value in flags.items():
        if value is not None and not 1e-6 <= value <= 86_400:
            raise BadInputError(f"{flag}: must be from 1e-06 to 86400 s, not {value:g}")


def _values_before(texts: Sequence[str], inputs: Sequence[str]) -> dict[str, float]:
    """By input. A value without a column belongs to the input in the same place."""
    spelled, values = {name.lower(): name for name in inputs}, {}
    for place, text in enumerate(texts):
        name, _, number = text.rpartition("=")
        name = name or "".join(inputs[place : place + 1])
        with located(f"--input-before {quote(text)}"):
            require_known("input", [name.lower()], spelled)
            try:
                value = float(number)
            except ValueError:
                value = math.nan
            if not abs(value) < 1e30:
                raise BadInputError("write a number, such as 40.5, or COLUMN=40.5")
        values[spelled[name.lower()]] = value
    return values


def _show(tables: Sequence["FindingsTable"], data: Mapping[str, Any], as_json: bool) -> None:
    from reactorloop.cli.display import print_table

    if as_json:
        print(json.dumps(data, indent=2))
        return
    for table in tables:
        print(table.title, end="\n\n")
        print_table(table.header, table.rows)
        print(f"\n{table.remark}\n")
