import re
from pathlib import Path

import pytest

from tests.support.cli import cli

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
INDEX = ROOT / "docs/README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def links(page):
    """Each relative link as its file and its anchor."""
    targets = re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text())
    parts = (target.partition("#") for target in targets)
    return [((page.parent / (file or page.name)).resolve(), anchor) for file, _, anchor in parts]


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    broken = [
        (file, anchor)
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_index_lists_every_page():
    assert set(PAGES) - {INDEX} <= {file for file, _ in links(INDEX)}


def test_the_tutorial_prints_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tutorial = (ROOT / "docs/tutorial.md").read_text()
    (scenario,) = re.findall(r"```toml\n(.*?)```", tutorial, re.S)
    before, after = re.findall(r"```console\n(.*?)```", tutorial, re.S)
    (gain,) = re.findall(r"kp = [\d.]+", tutorial)

    assert cli("init", "vdv-isothermal", "my-rig").status == 0
    Path("my-rig/scenarios/weak-feed.toml").write_text(scenario)
    assert replay(before) == [1]
    design = Path("my-rig/designs/pi.toml")
    design.write_text(re.sub(r"kp = [\d.]+", gain, design.read_text()))
    assert replay(after) == [0, 0]


def replay(transcript):
    """Run each command, find the lines shown in its output, and return the exit statuses."""
    statuses = []
    for step in transcript.split("$ reactorloop ")[1:]:
        command, *shown = step.splitlines()
        outcome = cli(*command.split())
        printed = [line.split() for line in outcome.out.splitlines()]
        assert [line for line in shown if line.split() not in printed] == []
        statuses.append(outcome.status)
    return statuses
