// The active faults, and a form for a new one. The emulator says which kinds and keys there are.

import { actionButton, permit, refusalLine, say, send, typedNumber } from "./commands.js";
import { byId, html, setText } from "./dom.js";
import { brief, duration } from "./format.js";
import { steadyList } from "./steady.js";

const role = "engineer";

const option = (value) => html("option", { value }, value);
const labelled = (text, control) => html("label", { class: "note" }, text, control);

function faultForm(emulator) {
  const { measurements, inputs, sensor_faults, actuator_faults } = emulator.description;
  const group = (label, signals) =>
    html("optgroup", { label }, ...signals.map(({ name }) => option(name)));
  const groups = [group("Sensors", measurements), group("Actuators", inputs)];
  const signal = html("select", { "aria-label": "Signal" }, ...groups);
  const kind = html("select", { "aria-label": "Kind" });
  const [fields, line] = [html("div", { class: "fields" }), refusalLine()];
  const button = html("button", {}, "Inject");
  const choice = html("div", { class: "pair" }, labelled("Signal", signal), labelled("Kind", kind));
  const node = html("form", { class: "block" }, choice, fields, button, line);

  const kinds = () =>
    inputs.some(({ name }) => name === signal.value) ? actuator_faults : sensor_faults;

  function offerKeys() {
    const controls = Object.entries(kinds()[kind.value]).map(([name, initial]) => {
      const type = initial == null ? "text" : "checkbox";
      const placeholder = name === "for_s" ? "until cleared" : null;
      return labelled(name, html("input", { name, type, placeholder, autocomplete: "off" }));
    });
    fields.replaceChildren(...controls);
    say(line, "");
  }

  function offerKinds() {
    const [chosen, names] = [kind.value, Object.keys(kinds())];
    kind.replaceChildren(...names.map(option));
    if (names.includes(chosen)) kind.value = chosen;
    offerKeys();
  }

  signal.addEventListener("change", offerKinds);
  kind.addEventListener("change", offerKeys);
  offerKinds();
  node.addEventListener("submit", (event) => {
    event.preventDefault();
    const fault = { signal: signal.value, kind: kind.value };
    for (const input of fields.querySelectorAll("input")) {
      const { name, type, value, checked } = input;
      if (type === "checkbox") fault[name] = checked;
      else if (value.trim()) fault[name] = typedNumber(line, input, name);
      if (fault[name] === null) return;
    }
    send(line, "POST", "faults", fault);
  });
  return { node, update: () => permit(button, emulator, role) };
}

function activeFault(emulator, line, { fault: { signal, kind, for_s, ...keys }, since_s }) {
  const path = `faults/${encodeURIComponent(signal)}/${encodeURIComponent(kind)}`;
  const clear = actionButton(emulator, "Clear", line, "DELETE", path, role);
  clear.node.ariaLabel = `Clear ${signal} ${kind}`;
  const given = Object.entries(keys).filter(([, value]) => value != null && value !== false);
  const sizes = given.map(([key, size]) => (size === true ? `, ${key}` : `, ${key} = ${brief(size)}`));
  const span = `From ${duration(since_s)} until ${for_s ? duration(since_s + for_s) : "cleared"}`;
  const name = html("strong", {}, `${signal} ${kind}`);
  const words = html("div", {}, name, ...sizes, html("p", { class: "note" }, span));
  return { node: html("li", {}, words, clear.node), update: () => clear.update() };
}

export function faults(emulator) {
  const [list, line] = [html("ul", { id: "fault-list" }), refusalLine()];
  const clearAll = actionButton(emulator, "Clear all", line, "DELETE", "faults", role);
  const form = faultForm(emulator);
  byId("faults-title").after(clearAll.node);
  // Above the list, the form stays under the pointer while faults come and go.
  byId("faults").append(form.node, line, list);
  const none = html("li", { class: "note" });
  const show = steadyList(list, none, (each) => activeFault(emulator, line, each));
  return () => {
    const { faults } = emulator.state;
    show(new Map(faults.map((each) => [JSON.stringify(each), each])));
    setText(none, emulator.link === "live" ? "No fault is active" : "Unknown");
    clearAll.update(faults.length > 0);
    form.update();
  };
}
