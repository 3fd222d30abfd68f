import json
import re

import numpy as np
import pytest

import reactorloop
from controller_service.loop.modes import Mode
from reactor_core.signals import Signal
from reactorloop.studies.report import write_report
from reactorloop.studies.thinning import BUCKETS, band_of, rows_to_draw
from reactorloop.studies.trends import Trends
from tests.support.cli import cli
from tests.support.tools import require_program

MARKUP = '</script><img src=x onerror="document.title=1"><b>$body'


def figures(path):
    found = re.findall(r'<script type="application/json">(.*?)</script>', path.read_text())
    return list(map(json.loads, found))


@pytest.mark.parametrize("length", [1, 2, BUCKETS, BUCKETS + 1, 2 * BUCKETS + 1, 100_003])
def test_thinning_keeps_the_ends_the_peaks_and_the_gaps(length):
    values = np.random.default_rng(1).normal(size=length)
    special = [length // 3, length // 2, length * 2 // 3]
    values[special] = [50, np.nan, -50]
    rows = rows_to_draw(values)
    assert {0, length - 1, *special} <= set(rows.tolist())
    assert len(rows) <= 3 * BUCKETS + 2
    assert rows.max() == length - 1
    band = band_of(np.arange(length), values)
    assert (np.nanmin(band.low), np.nanmax(band.high)) == (-50, np.nanmax(values))


def test_every_mode_has_a_colour_of_its_own():
    trends = Trends([Signal("y", "", 0, 1, 0)], [], [0, len(Mode)])
    trends.modes("mode", np.arange(len(Mode)), np.array([mode.value for mode in Mode]), len(Mode))
    assert len({bar["marker"]["color"] for bar in trends.figure()["data"]}) == len(Mode)


def test_the_report_of_a_run_holds_its_trends_modes_events_and_verdicts(busy, tmp_path):
    result = reactorloop.simulate(busy)
    write_report([result], tmp_path / "run.html")
    (figure,) = figures(tmp_path / "run.html")
    first = {trace.get("name"): trace for trace in reversed(figure["data"])}
    drawn = {
        "measured": "pv.cB",
        "set-point": "sp.cB",
        "commanded": "out.d",
        "applied": "applied.d",
    }
    for label, column in drawn.items():
        np.testing.assert_allclose(np.array(first[label]["y"], float), result.trace[column], 1e-7)
    assert {"true", "estimate", "auto", "manual", "failsafe"} <= first.keys()
    assert first["hold"]["base"] == [21, 45]
    assert first["hold"]["x"] == [3, 60]
    assert first[None]["x"] == [event.at_s for event in result.scenario.file.events]
    assert f"<td>{result.verdicts[0].measured}</td>" in (tmp_path / "run.html").read_text()


def test_a_constant_gets_an_axis_in_scale_with_its_range(tmp_path):
    result = reactorloop.simulate("tubular/sensor-failure", duration_s=5, events=[], expect=[])
    write_report([result], tmp_path / "run.html")
    low, high = figures(tmp_path / "run.html")[0]["layout"]["yaxis4"]["range"]
    assert 0 < low < result.trace["true.qr"][0] < high


@pytest.mark.system
def test_each_kind_of_page_draws_in_a_browser_alone_with_text_as_text(busy, tmp_path):
    from playwright.sync_api import sync_playwright

    busy.write_text(busy.read_text().replace('"A little of everything"', f"'{MARKUP}'"))
    design = tmp_path / "<i>mine.json"
    design.write_text(reactorloop.load_design("vdv-isothermal/pi").to_json())
    write_report([reactorloop.simulate(busy, d) for d in ("pid", design)], "compare.html")
    assert cli("simulate", busy, "--report", "run.html", "--csv", "run.csv").status == 0
    assert cli("sweep", busy, "--vary=k1=5%", "--jobs=1", "--report=sweep.html").status == 0
    replayed = cli("replay", "run.csv", "--design=vdv-isothermal/pi", "--report=replay.html")
    assert replayed.status == 1
    legends = {"run": "estimate", "sweep": "all runs", "replay": "replayed", "compare": "<i>mine"}

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=require_program("chromium")).new_page()
        troubles, requests = [], []
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("console", lambda message: troubles.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        for name, legend in legends.items():
            page.goto((tmp_path / f"{name}.html").as_uri())
            page.wait_for_selector(".scatterlayer .js-line", state="attached")
            assert legend in page.locator(".legendtext").all_text_contents()
        assert page.inner_text("header p") == MARKUP
        assert page.locator("img, i").count() == 0
    assert troubles == []
    assert requests == [(tmp_path / f"{name}.html").as_uri() for name in legends]
