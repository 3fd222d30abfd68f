"""Follow the tutorial in Chromium and take the pictures: python -m docs.images.remake"""

import io
import re
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import expect, sync_playwright

from tests.page.conftest import QUIET
from tests.support.services import LiveRig, free_port, run_command

HERE = Path(__file__).parent
SCENARIO = "my-rig/scenarios/weak-feed.toml"


def save(name, picture):
    """With a palette, to keep the file small."""
    image = Image.open(io.BytesIO(picture)).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(HERE / name, optimize=True)


def operate(page, rig):
    page.goto(rig.url)
    page.locator("#trend-length").select_option(label="1 min")
    start_s = rig.state()["time_s"]
    rig.wait_for_state(lambda state: state["time_s"] > start_s + 200)
    page.get_by_label("New set-point of cB").fill("1.2")
    page.keyboard.press("Enter")
    rig.wait_for_state(lambda state: state["time_s"] > start_s + 550)
    save("step.png", page.screenshot())

    run_command("fault", "cB", "bad", "--plant-url", rig.plant_url).check_returncode()
    failed_s = rig.wait_for_mode("failsafe")["time_s"]
    rig.wait_for_state(lambda state: state["time_s"] > failed_s + 80)
    save("failsafe.png", page.screenshot())

    run_command("fault", "--clear", "--plant-url", rig.plant_url).check_returncode()
    page.locator("#mode").get_by_text("Auto", exact=True).click()
    expect(page.locator("#actual-mode")).to_have_text("Auto")
    page.get_by_role("button", name="Acknowledge all").click()
    expect(page.locator("#status")).to_contain_text("No alarms")


def drill(page, rig):
    """A sensor that reads high, as docs/console.md has it."""
    rig.start_console(port=(port := free_port()))
    page.goto(f"http://127.0.0.1:{port}/")
    page.locator("#trend-length").select_option(label="1 min")
    page.get_by_role("button", name="New run").click()
    rig.wait_for_state(lambda state: 200 < (state["time_s"] or 0) < 300)
    page.get_by_label("Kind", exact=True).select_option("bias")
    page.get_by_label("offset").fill("0.05")
    page.get_by_role("button", name="Inject").click()
    rig.wait_for_state(lambda state: state["time_s"] > 570)
    save("console.png", page.screenshot())


def compare(page, folder):
    def run(*arguments):
        run_command(*arguments, cwd=folder).check_returncode()

    tutorial = (HERE.parent / "tutorial.md").read_text()
    run("init", "vdv-isothermal", "my-rig")
    (folder / SCENARIO).write_text(re.search(r"```toml\n(.*?)```", tutorial, re.S)[1])
    design, gain = folder / "my-rig/designs/pi.toml", re.search(r"kp = [\d.]+", tutorial)[0]
    design.write_text(re.sub(r"kp = [\d.]+", gain, design.read_text()))
    run("design", design)
    run("compare", SCENARIO, "--report", "designs.html")
    page.goto((folder / "designs.html").as_uri())
    save("compare.png", page.locator("section", has=page.locator(".plot")).first.screenshot())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1280, "height": 860}, reduced_motion="reduce")
        with LiveRig(Path(folder)) as rig:
            rig.up()
            operate(page, rig)
            rig.put("setpoints", {"cB": 1.117})
            drill(page, rig)
        compare(page, Path(folder))
