// Plant time, and snapshots.

import { download, explain } from "./api.js";
import { actionButton, entryForm, permit, refusalLine, say, send } from "./commands.js";
import { byId, html } from "./dom.js";

const role = "engineer";

function snapshots(emulator, line) {
  const [save, restore] = ["Save snapshot", "Restore…"].map((text) => html("button", {}, text));
  const picker = html("input", { type: "file", accept: ".json", hidden: "" });
  save.addEventListener("click", () => {
    say(line, "");
    const name = `snapshot-${Math.floor(emulator.state.time_s)}s.json`;
    download("snapshot", name, "POST").catch((error) => {
      say(line, `Not saved: ${explain(error)}`);
    });
  });
  restore.addEventListener("click", () => picker.click());
  picker.addEventListener("change", async () => {
    if (picker.files.length) await send(line, "PUT", "snapshot", picker.files[0]);
    picker.value = ""; // or the same file could not be chosen again
  });
  const update = () => [save, restore].forEach((button) => permit(button, emulator, role));
  return { node: html("div", { class: "buttons" }, save, restore, picker), update };
}

export function runControls(emulator) {
  const line = refusalLine();
  const [pause, resume, reset] = [
    ["Pause", "pause"],
    ["Resume", "resume"],
    ["New run", "reset"],
  ].map(([text, path]) => actionButton(emulator, text, line, "POST", path, role));
  const speed = entryForm(emulator, "speed", "speed", "New speed", { role });
  const stepping = { role, method: "POST", verb: "Step", isKept: true };
  const step = entryForm(emulator, "step", "seconds", "Plant seconds to step", stepping);
  const files = snapshots(emulator, line);
  byId("run").append(
    html(
      "div",
      { class: "block" },
      html("div", { class: "buttons" }, pause.node, resume.node, reset.node),
      html("div", { class: "pair" }, speed.node, step.node),
      files.node,
      line,
    ),
  );
  return () => {
    const isPaused = emulator.state.speed === 0;
    pause.update(!isPaused);
    resume.update(isPaused);
    reset.update();
    speed.update(true, "speed, ×");
    step.update(isPaused, "seconds");
    files.update();
  };
}
