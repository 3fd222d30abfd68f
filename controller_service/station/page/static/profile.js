// Profiles along a distributed plant, drawn over the tube: one chart for each unit.

import { getJson } from "./api.js";
import { setText, svg, whenChanged } from "./dom.js";
import { brief } from "./format.js";
import { squeezeAll } from "./lettering.js";

const POLL_MS = 1000;
const TRUSTED_MS = 5000;
const GAP = 10;
const LABEL_HEIGHT = 13;
const [AXIS_ROOM, NAME_ROOM] = [50, 32]; // as far as the pipe, and the measurements' lines
const DASHES = [null, "7 3", "2 3", "9 3 2 3"];

/** Round ends, so that the axis holds still while the curves move. */
function axisFor(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const step = 10 ** Math.floor(Math.log10(high - low || Math.abs(high) || 1));
  const start = Math.floor(low / step) * step;
  return [start, Math.max(Math.ceil(high / step) * step, start + step)];
}

function chart(unit, curves, { left, right, top, bottom }) {
  const text = (name, x, y, words, room) =>
    svg("text", { class: `caption ${name}`, x, y, "data-room": room }, words);
  const frame = svg("rect", {
    class: "frame",
    x: left,
    y: top,
    width: right - left,
    height: bottom - top,
  });
  const known = curves.filter(({ values }) => values?.length);
  if (!known.length)
    return [frame, text("centred", (left + right) / 2, (top + bottom) / 2 + 4, "unknown")];

  const [low, high] = axisFor(known.flatMap(({ values }) => values));
  const yOf = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const lines = known.map(({ name, description, values }, index) => {
    const xOf = (cell) => left + ((cell + 0.5) / values.length) * (right - left);
    const points = values.map((value, cell) => `${xOf(cell).toFixed(1)},${yOf(value).toFixed(1)}`);
    const look = {
      class: "curve",
      "data-profile": name,
      "stroke-dasharray": DASHES[index % DASHES.length],
    };
    return svg("polyline", { ...look, points: points.join(" ") }, svg("title", {}, description));
  });
  let lastY = top - 4;
  const labels = known
    .toSorted((a, b) => b.values.at(-1) - a.values.at(-1))
    .map(({ name, values }) => {
      lastY = Math.max(yOf(values.at(-1)) + 4, lastY + LABEL_HEIGHT);
      return text("", right + 5, lastY, name, NAME_ROOM);
    });
  return [
    frame,
    text("ending", left - 5, top + 10, brief(high), AXIS_ROOM),
    text("ending", left - 5, bottom, brief(low), AXIS_ROOM),
    text("ending", left - 5, (top + bottom) / 2 + 5, unit, AXIS_ROOM),
    ...lines,
    ...labels,
  ];
}

/** The part of the drawing that the charts and their words take up. */
export const profileBox = ({ left, right, bottom }) => [
  left - AXIS_ROOM - 6,
  0,
  right - left + 2 * AXIS_ROOM + 12,
  bottom + 6,
];

export function profileCharts(loop, area) {
  const place = { class: "caption centred", x: (area.left + area.right) / 2, y: area.top - 9 };
  const room = { "data-room": area.right - area.left + 2 * AXIS_ROOM };
  const title = svg("text", { ...place, ...room }, "Axial profile: emulator truth, not measured");
  const [reason, charts] = [svg("title"), svg("g")];
  let answer = null;
  let answeredAt = -Infinity;

  async function poll() {
    if (loop.link === "live") {
      answer = await getJson(loop.path("profiles")).catch(() => null);
      answeredAt = performance.now();
    }
    setTimeout(poll, POLL_MS);
  }
  poll();

  const draw = whenChanged((profiles) => {
    const curves = Object.entries(loop.plant.profiles).map(([name, signal]) => {
      return { ...signal, name, values: profiles?.[name]?.values };
    });
    const units = [...new Set(curves.map(({ unit }) => unit))];
    const pitch = (area.bottom - area.top + GAP) / units.length;
    const drawn = units.flatMap((unit, row) => {
      const top = area.top + row * pitch;
      const ofUnit = curves.filter((curve) => curve.unit === unit);
      return chart(unit, ofUnit, { ...area, top, bottom: top + pitch - GAP });
    });
    charts.replaceChildren(...drawn);
    squeezeAll(charts);
  });

  function update() {
    const isCurrent = loop.link === "live" && performance.now() - answeredAt < TRUSTED_MS;
    draw(isCurrent ? answer?.profiles : null);
    setText(reason, answer?.reason ?? "");
  }
  return { node: svg("g", { class: "profile" }, reason, title, charts), update };
}
