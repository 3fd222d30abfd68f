"""Requests generated from the OpenAPI document, valid and not, against a live controller."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.system

# Mostly real names, or nearly every request would end at 404.
CONFIG = """
[dictionaries.loops]
values = ["reactor"]

[dictionaries.alarms]
values = ["cB_high", "connection_lost"]

[parameters]
"path.loop" = { dictionary = "loops", probability = 0.9 }
"path.id" = { dictionary = "alarms", probability = 0.5 }
"""


def test_no_request_gets_a_server_error_or_an_undocumented_answer(live):
    service = live.up()
    (live.folder / "schemathesis.toml").write_text(CONFIG)
    checks = (
        "not_a_server_error",
        "status_code_conformance",
        "content_type_conformance",
        "response_schema_conformance",
    )
    run = subprocess.run(
        [
            *(sys.executable, "-m", "schemathesis.cli", "run", f"{live.url}/openapi.json"),
            *("--checks", ",".join(checks), "--phases", "examples,coverage,fuzzing"),
            *("--seed", "1", "--max-examples", "15", "--generation-database", "none"),
            *("--request-timeout", "60", "--no-color"),
            # The one never ends, and the other's 503 is an answer, on a machine that stalls.
            *("--exclude-path-regex", "/stream$|/readyz"),
        ],
        cwd=live.folder,
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Traceback" not in service.log
    events = live.http.get("/api/v1/events?kind=command&limit=1000").json()
    assert {event["accepted"] for event in events if event["loop"]} == {True, False}
    live.wait_for_samples(3)
