import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.tools import require_program
from tests.support.waiting import TIMEOUT_WALL_S

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
NO_PLOTLY = "window.Plotly = { react() {} };"


@pytest.fixture(scope="module")
def browser():
    """For one module only: while Playwright runs, its thread cannot call `asyncio.run`."""
    chromium = require_program("chromium")
    expect.set_options(timeout=1000 * TIMEOUT_WALL_S)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a rig's page, and afterwards checks that it behaved. `errors` are those to expect.

    Plotly takes seconds to load, so without `plots` the trend's figure is built but not drawn.
    """
    contexts, complaints = [], []

    def open_page(rig, path="/", errors=(), plots=False, **options):
        def note(message):
            if message.type == "error" and not any(text in message.text for text in errors):
                complaints.append(message.text)

        def check_host(request):
            if not request.url.removeprefix("blob:").startswith(f"{rig.url}/"):
                complaints.append(f"a request to {request.url}")

        options = {
            "viewport": {"width": 1440, "height": 900},
            "reduced_motion": "reduce",
            **options,
        }
        contexts.append(browser.new_context(**options))
        page = contexts[-1].new_page()
        page.set_default_timeout(1000 * TIMEOUT_WALL_S)
        page.on("console", note)
        page.on("pageerror", lambda error: complaints.append(error.stack))
        page.on("request", check_host)
        if not plots:
            stand_in = {"body": NO_PLOTLY, "content_type": "text/javascript"}
            page.route("**/plotly.min.js", lambda route: route.fulfill(**stand_in))
        page.goto(rig.url + path)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert complaints == []
