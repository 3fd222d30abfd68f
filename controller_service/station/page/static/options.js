// The switches that the active design offers, and what can be done with learned gains.

import { download, explain } from "./api.js";
import { permit, refusalLine, say, send } from "./commands.js";
import { byId, html, setAttributes, setText, whenChanged } from "./dom.js";
import { inWords } from "./format.js";

const roleFor = (option) => (option === "learning" ? "engineer" : "operator");

function optionSwitch(loop, name, line) {
  const word = html("span", { "aria-hidden": true });
  const node = html("button", { role: "switch" }, inWords(name), word);
  node.addEventListener("click", () => {
    const wanted = node.getAttribute("aria-checked") !== "true";
    send(line, "PUT", loop.path("options"), { [name]: wanted });
  });
  function update() {
    permit(node, loop, roleFor(name));
    setAttributes(node, { "aria-checked": loop.state.options[name] });
    setText(word, loop.state.options[name] ? "on" : "off");
  }
  return { node, update };
}

function learnedGains(loop, line) {
  const [save, reset] = [html("button", {}, "Save gains"), html("button", {}, "Reset gains")];
  save.addEventListener("click", () => {
    say(line, "");
    download(loop.path("learned"), `${loop.state.design}-learned.json`).catch((error) =>
      say(line, `Not saved: ${explain(error)}`),
    );
  });
  reset.addEventListener("click", async () => {
    const { design, options } = loop.state;
    if (!confirm(`Forget all that ${design} has learned?`)) return;
    const done = `The gains are reset to the file's${options.learning ? ", and learning goes on" : ""}.`;
    if (await send(line, "DELETE", loop.path("learned"), undefined, done)) loop.refreshDesign();
  });
  const node = html("div", { class: "entry" }, save, reset);
  function update() {
    const hasLearned = loop.designs.some(({ active, has_learned }) => active && has_learned);
    permit(save, loop, "viewer", hasLearned);
    permit(reset, loop, "engineer", hasLearned);
  }
  return { node, update };
}

export function optionSwitches(loop) {
  const line = refusalLine();
  let controls = [];
  const rebuild = whenChanged((names) => {
    controls = names.map((name) => optionSwitch(loop, name, line));
    if (names.includes("learning")) controls.push(learnedGains(loop, line));
    byId("options").replaceChildren(...controls.map(({ node }) => node), line);
    byId("options").hidden = names.length === 0;
  });
  return () => {
    rebuild(Object.keys(loop.state.options));
    for (const { update } of controls) update();
  };
}
