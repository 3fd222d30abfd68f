"""Debian's libmodbus: programs of ours compiled against it."""

import subprocess
from pathlib import Path

from tests.support.tools import require_file, require_program

HERE = Path(__file__).parent


def require_libmodbus():
    require_file("/usr/include/modbus/modbus.h", "libmodbus-dev")


def compiled(name, folder):
    require_libmodbus()
    program = folder / name
    command = [require_program("cc"), "-Wall", "-Werror", "-o", program, HERE / f"{name}.c"]
    subprocess.run([*command, "-lmodbus", "-lm"], check=True)
    return program
