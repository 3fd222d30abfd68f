"""Plants that run in a Functional Mock-up Unit of FMI 2 or 3, through FMPy."""

from reactor_core.errors import BadInputError

try:
    import fmpy  # noqa: F401
except ImportError as error:
    raise BadInputError(
        f"an FMU needs FMPy, which cannot be imported ({error}). Install the extra `fmu`: "
        "pip install 'reactorloop[fmu]', or in a checkout pip install '.[fmu]'"
    ) from error
