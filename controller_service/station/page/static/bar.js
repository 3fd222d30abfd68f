// An analog bar: where a value stands against its set-point, its range and its alarm limits.

import { html, setAttributes, whenChanged } from "./dom.js";
import { brief } from "./format.js";
import { textWidth } from "./lettering.js";

const LABEL_PX = 11;
const LABEL_GAP_PX = 6;
const NARROWEST_BAR_PX = 290;

export const wholeRange = ({ low, high }) => ({ low, high, isWhole: true });

/** The stretch that holds `marks` with a margin, within the signal's range. */
export function scaleAround(marks, signal) {
  const [low, high] = [Math.min(...marks), Math.max(...marks)];
  if (!(high > low)) return wholeRange(signal);
  const margin = 0.15 * (high - low);
  return { low: Math.max(low - margin, signal.low), high: Math.min(high + margin, signal.high) };
}

function percent(value, { low, high }) {
  return Math.min(Math.max((100 * (value - low)) / (high - low), 0), 100);
}

function place(node, scale, from, to = from) {
  node.hidden = from == null;
  if (node.hidden) return node;
  const [left, right] = [percent(from, scale), percent(to, scale)];
  Object.assign(node.style, { left: `${left}%`, width: `${right - left}%` });
  return node;
}

const part = (name, ...children) => html("span", { class: name }, ...children);

function drawScale(scale, band, limits) {
  const zones = limits.map(({ id, kind, limit }) => {
    const ends = kind === "low" ? [scale.low, limit] : [limit, scale.high];
    return place(html("span", { class: "zone", "data-alarm": id }), scale, ...ends);
  });
  const ends = scale.isWhole ? [scale.low, scale.high] : [];
  const marks = [
    ...limits.map(({ kind, limit }) => [limit, `${kind === "low" ? "L" : "H"} ${brief(limit)}`]),
    ...[...ends, ...band].map((value) => [value, brief(value, 4)]),
  ];
  const taken = [];
  const labels = marks.flatMap(([value, text]) => {
    const at = percent(value, scale);
    const width = (100 * (textWidth(text, LABEL_PX) + LABEL_GAP_PX)) / NARROWEST_BAR_PX;
    const edge = at < width / 2 ? "start" : at > 100 - width / 2 ? "end" : null;
    const left = at - width * ({ start: 0, end: 1 }[edge] ?? 0.5);
    if (taken.some(([from, to]) => left < to && from < left + width)) return [];
    taken.push([left, left + width]);
    return [place(html("span", { class: "label", "data-edge": edge }, text), scale, value)];
  });
  return [place(part("band"), scale, ...band), ...zones, ...labels];
}

/** Everything on it also stands in words nearby, so screen readers skip it. */
export function analogBar() {
  const [fixedParts, tolerance, working, target, readBack, pointer] = [
    "scale",
    "tolerance",
    "working",
    "target",
    "read-back",
    "pointer",
  ].map((name) => part(name));
  const attributes = { class: "bar", "aria-hidden": true };
  const node = html("div", attributes, fixedParts, tolerance, working, target, readBack, pointer);
  const redraw = whenChanged((...layout) => fixedParts.replaceChildren(...drawScale(...layout)));

  function update({
    scale,
    band = [],
    limits = [],
    alarms = [],
    value,
    applied,
    setpoint,
    ramp,
    centre,
    deviation,
  }) {
    redraw(scale, band, limits);
    for (const zone of fixedParts.querySelectorAll(".zone")) {
      const alarm = alarms.find(({ id, active }) => active && id === zone.dataset.alarm);
      setAttributes(zone, { "data-priority": alarm?.priority });
    }
    const hasTolerance = centre != null && deviation != null;
    place(tolerance, scale, hasTolerance ? centre - deviation : null, centre + deviation);
    setAttributes(tolerance, {
      "data-open-low": centre - deviation < scale.low ? "" : null,
      "data-open-high": centre + deviation > scale.high ? "" : null,
    });
    place(working, scale, ramp);
    place(target, scale, setpoint);
    place(readBack, scale, applied);
    place(pointer, scale, value);
    const beyond = value < scale.low ? "low" : value > scale.high ? "high" : null;
    setAttributes(pointer, { "data-beyond": beyond });
  }
  return { node, update };
}
