// The process drawing: equipment, with each signal's live value beside it.

import { byId, html, setAttributes, setText, svg, whenChanged } from "./dom.js";
import { fixed } from "./format.js";
import { squeeze, squeezeAll, wrap } from "./lettering.js";
import { profileBox, profileCharts } from "./profile.js";
import { alarmSymbol } from "./symbols.js";
import { actuator, block, TAG_X, tank, tube, WIDTH } from "./vessels.js";

const LEAST_HEIGHT = 300;
const TAG_PITCH = 78;
const TEXT_ROOM = 182;
const TEXT_ROOM_BESIDE_ALARM = 152;
const CAPTION_PX = 13;
const PHONE = matchMedia("(max-width: 699px)");

const captionOf = ({ description }) => wrap(description, CAPTION_PX, TEXT_ROOM);

/** `y` is the middle of the value's line. `read` gives `{value, quality}`. */
function valueTag(loop, signal, x, y, read) {
  const [value, after] = [
    svg("tspan", { class: "value reading", dx: 8 }),
    svg("tspan", { class: "caption", dx: 5 }),
  ];
  const name = svg("tspan", { class: "name" }, signal.name);
  const readout = svg("text", { x: x + 2, y: y + 7 }, name, value, after);
  const fit = whenChanged((room) => squeeze(readout, room));
  const symbol = alarmSymbol({ x: x + 158, y: y - 13, width: 26, height: 26 });
  const node = svg(
    "g",
    { class: "tag", "data-signal": signal.name },
    svg("title", {}, signal.description),
    svg("rect", { x: x - 6, y: y - 17, width: 194, height: 34, rx: 3 }),
    readout,
    ...captionOf(signal).map((line, row) =>
      svg("text", { class: "caption", x: x + 2, y: y + 32 + 15 * row }, line),
    ),
    symbol.node,
  );
  function update() {
    const [{ value: number, quality = "good" }, alarm] = [read(), loop.alarmOf(signal.name)];
    setText(value, fixed(number, loop.decimals(signal.name)));
    setText(after, quality === "good" ? signal.unit : quality);
    setAttributes(node, { "data-quality": quality, "data-priority": alarm?.priority });
    symbol.show(alarm);
    // Digits are equally wide, so only their number calls for a new measure.
    fit(alarm ? TEXT_ROOM_BESIDE_ALARM : TEXT_ROOM, readout.textContent.replace(/\d/g, "0"));
  }
  return { node, update };
}

function estimateList(loop) {
  const node = html("dl", { class: "estimates", "aria-label": "Estimates" });
  let cells = [];
  const rebuild = whenChanged((signals) => {
    cells = Object.keys(signals).map((name) => [name, html("span", { class: "value" })]);
    const pairs = cells.map(([name, cell]) => {
      const term = html("dt", { title: signals[name].description }, name);
      return html("div", {}, term, html("dd", {}, cell, ` ${signals[name].unit}`));
    });
    node.replaceChildren(...pairs);
  });
  function update() {
    rebuild(loop.signals.estimates);
    for (const [name, cell] of cells) {
      setText(cell, fixed(loop.state.estimates[name], loop.decimals(name)));
    }
  }
  return { node, update };
}

/** On a phone the drawing's text would be too small, so its values stand in a list. */
function valueList(loop) {
  const { measurements, outputs } = loop.signals;
  const rows = named({ ...measurements, ...outputs }).map(({ name, unit, description }) => {
    const [symbol, value, after] = [alarmSymbol(), html("span", { class: "value reading" }), html("span")];
    const term = html("dt", {}, html("strong", {}, name), description);
    const node = html("div", {}, term, html("dd", {}, symbol.node, value, after));
    function update() {
      const { value: number, quality = "good" } = Object.hasOwn(outputs, name)
        ? { value: loop.state.outputs[name] }
        : loop.measurement(name);
      setText(value, fixed(number, loop.decimals(name)));
      setText(after, quality === "good" ? unit : quality);
      setAttributes(node, { "data-quality": quality });
      symbol.show(loop.alarmOf(name));
    }
    return { node, update };
  });
  const node = html("dl", { class: "values" }, ...rows.map(({ node }) => node));
  return { node, update: () => rows.forEach(({ update }) => update()) };
}

const named = (signals) => Object.entries(signals).map(([name, signal]) => ({ name, ...signal }));

export function schematic(loop) {
  const { plant, signals } = loop;
  const measurements = named(signals.measurements);
  const isDistributed = Object.keys(plant.profiles).length > 0;
  // A model file says nothing of the equipment, which may as well be a column or a pipe.
  const isReactor = plant.model && !/\.toml$/i.test(plant.model);
  const draw = isDistributed ? tube : isReactor ? tank : block;
  const least = Math.max(LEAST_HEIGHT, TAG_PITCH * measurements.length + 56);
  const { height, parts, inlets, probe, chart } = draw(named(signals.outputs), least);

  const live = [];
  for (const { signal, y } of inlets.filter((inlet) => inlet.signal)) {
    const read = () => ({ value: loop.state.outputs[signal.name] });
    parts.push(actuator(y, signal));
    live.push(valueTag(loop, signal, 14, y - 41 - 15 * (captionOf(signal).length - 0.5), read));
  }
  const pitch = Math.min((height - 56) / measurements.length, 104);
  measurements.forEach((signal, row) => {
    const y = (height - 66) / 2 + pitch * (row - (measurements.length - 1) / 2);
    const end = probe(signal, y, (row + 1) / (measurements.length + 1));
    parts.push(svg("path", { class: "leader", d: end.d }));
    parts.push(svg("circle", { class: "probe", cx: end.x, cy: end.y, r: 4 }));
    live.push(valueTag(loop, signal, TAG_X, y, () => loop.measurement(signal.name)));
  });
  if (chart) live.push(profileCharts(loop, chart));

  const arrow = svg(
    "marker",
    {
      id: "arrow",
      viewBox: "0 0 10 10",
      refX: 2,
      refY: 5,
      markerWidth: 3.5,
      markerHeight: 3.5,
      orient: "auto",
    },
    svg("path", { d: "M0 0l10 5-10 5z" }),
  );
  const frame = { role: "group", "aria-label": "Schematic" };
  const drawing = svg("svg", frame, arrow, ...parts, ...live.map(({ node }) => node));
  const lists = [valueList(loop), estimateList(loop)];
  byId("schematic").append(drawing, ...lists.map(({ node }) => node));
  function fitToScreen() {
    // Of the drawing, a phone keeps only the profiles.
    const box = PHONE.matches && chart ? profileBox(chart) : [0, 0, WIDTH, height];
    setAttributes(drawing, { viewBox: box.join(" ") });
    squeezeAll(drawing);
  }
  PHONE.addEventListener("change", fitToScreen);
  fitToScreen();
  setText(byId("model"), plant.model ?? "no model");
  return () => [...live, ...lists].forEach(({ update }) => update());
}
