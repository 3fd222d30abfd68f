// How the plant is: the header, true values beside measured ones, who holds the inputs, and trips.

import { actionButton, refusalLine } from "./commands.js";
import { byId, html, setAttributes, setText } from "./dom.js";
import { brief, counted, decimalsOf, duration, fixed, inWords, UNKNOWN } from "./format.js";

const SAFE = "The safe inputs apply.";

function describe({ state, lost }) {
  const nothing = "Nothing shown is current. Trying again…";
  if (lost) return ["No connection", `${inWords(lost)}. ${nothing}`];
  const faults = state.faults.length ? `${counted(state.faults.length, "fault")} active` : "No faults";
  const paused = state.speed === 0 ? ", paused" : "";
  return {
    offline: ["Emulator offline", `Reason: ${state.reason}. ${nothing}`],
    failed: ["Model failed", "Nothing is measured until a new run begins.", "critical"],
    tripped: [`Tripped${paused}`, `${state.trip_reason}. ${SAFE}`, "critical"],
    watchdog: [`Watchdog tripped${paused}`, `The heartbeat stopped. ${SAFE}`, "high"],
    paused: ["Paused", faults],
    running: ["Running", faults],
  }[state.condition];
}

/** Terms, each with the function that words its value. All are unknown without the emulator. */
function readouts(emulator, terms, place) {
  const updates = Object.entries(terms).map(([term, write]) => {
    const cell = html("dd", { class: "value" });
    place(html("dt", {}, term), cell);
    return () => setText(cell, emulator.link === "live" ? write(emulator.state) : UNKNOWN);
  });
  return () => updates.forEach((update) => update());
}

export function header(emulator) {
  const [headline, detail] = [html("strong"), html("span")];
  byId("status").replaceChildren(headline, detail);
  setText(byId("rig"), emulator.description.rig?.split(/[/\\]/).at(-1) ?? "");
  const terms = {
    "Plant time": ({ time_s }) => duration(time_s),
    Speed: ({ speed }) => (speed ? `${brief(speed)}×` : "paused"),
    Lag: ({ lag_wall_s }) => `${lag_wall_s.toFixed(1)} s`,
  };
  const timing = readouts(emulator, terms, (...pair) => {
    byId("timing").append(html("div", {}, ...pair));
  });
  return () => {
    const [first, second, priority] = describe(emulator);
    setText(headline, first);
    setText(detail, second);
    setAttributes(byId("status"), { "data-priority": priority });
    timing();
  };
}

/** Each column gives a signal's `{value, quality}`. */
function table(title, signals, columns) {
  const updates = [];
  const rows = signals.map((signal) => {
    const cells = Object.values(columns).map((read) => {
      const cell = html("td", { class: "value" });
      updates.push(() => {
        const { value, quality = "good" } = read(signal.name);
        const isWord = quality === "bad" || quality === "NaN";
        setText(cell, isWord ? quality : fixed(value, decimalsOf(signal) + 1));
      });
      return cell;
    });
    const unit = html("span", { class: "note" }, signal.unit);
    const name = html("th", { scope: "row", title: signal.description }, `${signal.name} `, unit);
    return html("tr", { "data-signal": signal.name }, name, ...cells);
  });
  const heads = [title, ...Object.keys(columns)].map((text) => html("th", { scope: "col" }, text));
  const head = html("thead", {}, html("tr", {}, ...heads));
  const node = html("table", { "aria-label": title }, head, html("tbody", {}, ...rows));
  return { node, update: () => updates.forEach((update) => update()) };
}

export function signalTables(emulator) {
  const { measurements, inputs, states } = emulator.description;
  const from = (group) => (name) => ({ value: emulator.state[group][name] });
  const Measured = (name) => emulator.measurement(name);
  const unmeasured = states.filter(({ name }) => !measurements.some((m) => m.name === name));
  const tables = [
    table("Sensor", measurements, { True: from("true_values"), Measured }),
    table("Actuator", inputs, { Applied: from("applied"), Commanded: from("outputs") }),
    ...(unmeasured.length ? [table("Not measured", unmeasured, { True: from("states") })] : []),
  ];
  byId("signals").append(...tables.map(({ node }) => node));
  return () => tables.forEach(({ update }) => update());
}

function holder({ owner, last_writer, last_write_s, time_s }) {
  if (owner) return owner;
  if (!last_writer) return "Nobody, and none were written in this run";
  return `Nobody. Last written ${Math.round(time_s - last_write_s)} s ago by ${last_writer}`;
}

function watchdog({ watchdog_tripped, watchdog_armed }) {
  if (watchdog_tripped) return "Tripped";
  return watchdog_armed ? "Armed" : "Not armed: no heartbeat";
}

export function protection(emulator) {
  const limits = emulator.description.trips.flatMap(({ signal, above, below }) => [
    ...(above == null ? [] : [`${signal} above ${brief(above)}`]),
    ...(below == null ? [] : [`${signal} below ${brief(below)}`]),
  ]);
  const calm = limits.length ? `None. Limits: ${limits.join(", ")}` : "The rig has none";
  const terms = { "Held by": holder, Watchdog: watchdog, Trip: (now) => now.trip_reason ?? calm };
  const [list, line] = [html("dl", { class: "standing" }), refusalLine()];
  const update = readouts(emulator, terms, (...pair) => list.append(...pair));
  const reset = actionButton(emulator, "Reset trip", line, "POST", "trip/reset", "operator");
  reset.node.hidden = !limits.length;
  byId("protection").append(html("div", { class: "block" }, list, reset.node, line));
  return () => {
    update();
    reset.update(emulator.state.trip_reason != null);
  };
}
