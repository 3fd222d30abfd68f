"""A release of asyncua that has lost a name which we override must not run unguarded."""

import subprocess
import sys

import pytest
from typing_extensions import override

from reactor_core.errors import ReactorLoopError
from reactor_core.opcua.corrections import corrects
from tests.support.services import free_port


class Theirs:
    def __init__(self):
        self._kept = None

    def _step(self):
        return self._renamed()


def test_a_member_that_is_gone_is_named():
    class Ours(Theirs):
        @override
        def _step(self): ...

    class Outdated(Theirs):
        @override
        def _renamed(self): ...

    assert corrects("_kept")(Ours) is Ours
    with pytest.raises(ReactorLoopError, match=r"has no Theirs\._lost"):
        corrects("_lost")(Ours)
    with pytest.raises(ReactorLoopError, match=r"has no Theirs\._renamed"):
        corrects()(Outdated)


@pytest.mark.system
@pytest.mark.parametrize(
    ("service", "ports"), [("plant", ["plant"]), ("controller", ["http", "scada"])]
)
def test_no_service_starts_without_the_hook_for_access_control(tmp_path, service, ports):
    script = (
        "from asyncua.server.uaprocessor import UaProcessor; del UaProcessor._process_message;"
        "from reactorloop.cli import main; main()"
    )
    flags = [f"--{name}-port={free_port()}" for name in ports]
    if service == "controller":
        flags += [f"--data-dir={tmp_path}", f"--plant-url=opc.tcp://127.0.0.1:{free_port()}"]
    command = [sys.executable, "-c", script, service, "vdv-isothermal", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "has no UaProcessor._process_message" in done.stderr
