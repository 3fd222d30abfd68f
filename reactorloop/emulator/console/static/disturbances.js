// The plant's parameters, each with a form to step or ramp it.

import { entryForm } from "./commands.js";
import { byId, html, setText } from "./dom.js";
import { brief, UNKNOWN } from "./format.js";

/** A rate constant may have a dozen zeros. */
const written = (value) =>
  Math.abs(value) < 1e6 ? brief(value) : Number(brief(value)).toExponential();

function parameter(emulator, { name, unit, low, high, description }) {
  const options = { hasRamp: true, role: "engineer" };
  const form = entryForm(emulator, "parameters", name, `New value of ${name}`, options);
  const value = html("span", { class: "value" });
  const title = html(
    "p",
    { class: "title" },
    html("strong", {}, name),
    html("span", { class: "note" }, description),
    html("span", {}, value, ` ${unit}`),
  );
  function update() {
    const now = emulator.state.parameters[name];
    setText(value, now == null ? UNKNOWN : written(now));
    form.update(true, `${written(low)} to ${written(high)}`, { low, high });
  }
  return { node: html("div", { class: "block", "data-parameter": name }, title, form.node), update };
}

export function disturbances(emulator) {
  const rows = emulator.description.parameters.map((signal) => parameter(emulator, signal));
  const none = html("p", { class: "block note" }, "This plant has no parameters.");
  const nodes = rows.length ? rows.map(({ node }) => node) : [none];
  byId("disturbances").append(html("div", { id: "parameter-list" }, ...nodes));
  return () => rows.forEach(({ update }) => update());
}
