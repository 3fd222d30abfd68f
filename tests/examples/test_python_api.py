"""docs/python-api.md is complete, and its snippets run."""

import inspect
import re
from pathlib import Path

import pytest

import reactorloop

PAGE = (Path(__file__).parents[2] / "docs/python-api.md").read_text()
SNIPPETS = re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S)


def test_the_page_documents_exactly_the_public_names():
    index = PAGE.partition("## Names")[2].partition("\n## ")[0]
    assert sorted(re.findall(r"^\| `(\w+)", index, re.M)) == sorted(reactorloop.__all__)


@pytest.mark.parametrize("name", reactorloop.__all__)
def test_every_argument_of_a_public_function_is_shown(name):
    if inspect.isfunction(public := getattr(reactorloop, name)):
        (shown,) = re.findall(rf"^\| `{name}\((.*?)\)`", PAGE, re.M)
        assert re.findall(r"(\w+)(?:=[^,]+)?", shown) == list(inspect.signature(public).parameters)


@pytest.mark.parametrize(
    "snippet",
    [
        pytest.param(code, id=str(n), marks=[pytest.mark.system] * ("start_emulator" in code))
        for n, code in enumerate(SNIPPETS, 1)
    ],
)
def test_the_snippet_runs_and_prints_what_it_says(snippet, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(snippet, {"__name__": "snippet"})
    promised = re.findall(r"print\(.*\)  # (.*)", snippet)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_no_how_to_or_example_names_a_package_beneath():
    root = Path(__file__).parents[2]
    beneath = re.compile(r"\b(reactor_core|controller_service|plant_emulator)\.\w")
    files = [*root.glob("docs/how-to/*.md"), *root.glob("examples/**/*.py")]
    assert [file.name for file in files if beneath.search(file.read_text())] == []
