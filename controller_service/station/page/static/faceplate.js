// A faceplate for each controlled variable, then one for each output.

import { analogBar, scaleAround, wholeRange } from "./bar.js";
import { entryForm } from "./commands.js";
import { byId, html, setAttributes, setText } from "./dom.js";
import { brief, fixed } from "./format.js";
import { alarmSymbol } from "./symbols.js";

const SETPOINT_TRACKS = "The set-point follows the measurement until the loop is in auto.";
const PROGRAMMED = "Setting it ends the program.";
const OUTPUT_TRACKS = "The PLC has taken this output. It follows the read-back.";

const IDLE = "Nothing follows this set-point while the cascade is open. It is kept for when it closes.";

const range = ({ low, high }) => `${brief(low)} to ${brief(high)}`;

function plate(kind, name, { unit, description }, ...rest) {
  const value = html("span", { class: "value reading" });
  const symbol = alarmSymbol();
  const title = html("h3", {}, name, html("span", { class: "note" }, description));
  const readout = html(
    "p",
    { class: "readout" },
    symbol.node,
    value,
    html("span", { class: "note" }, unit),
  );
  const attributes = { class: "block faceplate", role: "group", "aria-label": `${kind} ${name}` };
  const node = html("div", attributes, html("div", { class: "title" }, title, readout), ...rest);
  return { node, value, symbol };
}

function facts(...terms) {
  const cells = terms.map(() => html("dd", { class: "value" }));
  const pairs = terms.map((term, index) => html("div", {}, html("dt", {}, term), cells[index]));
  return [html("dl", { class: "facts" }, ...pairs), ...cells];
}

function remarkOn(loop, name) {
  const { idle_setpoints, setpoint_ceilings, setpoints, tracking_setpoints } = loop.state;
  if (tracking_setpoints.includes(name)) return SETPOINT_TRACKS;
  if (idle_setpoints.includes(name)) return IDLE;
  const ceiling = setpoint_ceilings[name];
  if (!ceiling) return "";
  const highest = fixed(ceiling.value, loop.decimals(name));
  const lead = setpoints[name] > ceiling.value ? "Held at the design's ceiling" : "The design's ceiling";
  return `${lead}: ${highest} at the present ${ceiling.depends_on}.`;
}

function variablePlate(loop, name, signal) {
  const bar = analogBar();
  const entry = entryForm(loop, "setpoints", name, `New set-point of ${name}`, { hasRamp: true });
  const [list, target, working, quality] = facts("◆ Set-point", "◇ Working", "Quality");
  const note = html("p", { class: "note" });
  const parts = [bar.node, list, entry.node, note];
  const { node, value, symbol } = plate("Variable", name, signal, ...parts);
  let innerOf = null; // the design that gave this variable a set-point, remembered through an outage

  function update() {
    const { state, signals } = loop;
    const isIdle = state.idle_setpoints.includes(name);
    const [setpoint, ramp] = [state.setpoints[name], isIdle ? null : state.working_setpoints[name]];
    if (ramp != null) innerOf = state.design;
    const isOperators = Object.hasOwn(state.setpoints, name);
    node.hidden = !isOperators && innerOf !== state.design;
    if (node.hidden) return;

    const [reading, decimals] = [loop.measurement(name), loop.decimals(name)];
    setText(value, fixed(reading.value, decimals));
    setText(target, isOperators ? fixed(setpoint, decimals) : "cascade");
    setText(working, isIdle ? "not used" : fixed(ramp, decimals));
    setText(quality, reading.quality);
    setAttributes(node, { "data-quality": reading.quality });
    symbol.show(loop.alarmOf(name));

    const accepted = signals.setpoints[name];
    const band = accepted ? [accepted.low, accepted.high] : [];
    const limits = loop.limitsOf(name);
    bar.update({
      scale: scaleAround([...band, ...limits.map(({ limit }) => limit)], signal),
      band,
      limits,
      alarms: state.alarms,
      value: reading.value,
      setpoint: isIdle ? null : setpoint,
      ramp,
      centre: isIdle ? null : state.ramped_setpoints[name],
      deviation: loop.limitsOf(name, ["deviation"])[0]?.limit,
    });
    entry.node.hidden = !isOperators;
    const isTracking = state.tracking_setpoints.includes(name);
    entry.update(isOperators && !isTracking, accepted ? `SP ${range(accepted)}` : "", accepted);
    const warning = loop.state.program?.setpoints.includes(name) ? PROGRAMMED : "";
    setText(note, `${remarkOn(loop, name)} ${warning}`.trim());
  }
  return { node, update };
}

function outputPlate(loop, name, signal) {
  const bar = analogBar();
  const entry = entryForm(loop, "outputs", name, `New output ${name}`);
  const [list, readBack] = facts("○ Read-back");
  const note = html("p", { class: "note" });
  const pending = html("p", { class: "caution" });
  const parts = [bar.node, list, entry.node, note, pending];
  const { node, value, symbol } = plate("Output", name, signal, ...parts);

  function update() {
    const { state, signals } = loop;
    const { auto_low, auto_high } = signals.outputs[name];
    const [command, applied] = [state.outputs[name], state.applied[name]];
    setText(value, fixed(command, loop.decimals(name)));
    setText(readBack, fixed(applied, loop.decimals(name)));
    symbol.show(loop.alarmOf(name));
    const scale = wholeRange(signal);
    bar.update({ scale, band: [auto_low, auto_high], value: command, applied });
    const isTracking = state.actual_mode === "tracking";
    const isOperators = state.mode === "manual" && !isTracking;
    const hint = isOperators ? `output, ${range(signal)}` : "output, only in manual";
    entry.update(isOperators, hint, signal);
    const waiting = state.speed === 0 ? state.waiting_outputs[name] : null;
    const goesTo = `Goes to ${fixed(waiting, loop.decimals(name))} when the plant runs again.`;
    setText(note, isTracking ? OUTPUT_TRACKS : "");
    setText(pending, waiting == null ? "" : goesTo);
  }
  return { node, update };
}

export function faceplates(loop) {
  const { measurements, outputs, setpoints } = loop.signals;
  const inOrder = Object.keys(measurements).sort((a, b) => (b in setpoints) - (a in setpoints));
  const plates = [
    ...inOrder.map((name) => variablePlate(loop, name, measurements[name])),
    ...Object.entries(outputs).map(([name, signal]) => outputPlate(loop, name, signal)),
  ];
  byId("faceplates").append(...plates.map(({ node }) => node));
  return () => plates.forEach(({ update }) => update());
}
