// The equipment of the schematic: a tube, a stirred tank, or a plain block if that is not known.
// Each drawing says where its inlets are and how a measurement's line reaches it.

import { svg } from "./dom.js";

export const WIDTH = 840;
export const VALVE_X = 222;
export const TAG_X = 650;
const MARGIN = 4;
const INLET_PITCH = 108;

const inletY = (row) => 88 + INLET_PITCH * row;
const path = (name, d) => svg("path", { class: name, d });
const box = (name, x, y, width, height, rx) =>
  svg("rect", { class: name, x, y, width, height, rx });
const pipe = (d) => svg("path", { class: "pipe", d, "marker-end": "url(#arrow)" });
const caption = (x, y, text) =>
  svg("text", { class: "caption", x, y, "data-room": WIDTH - MARGIN - x }, text);

/** Signals do not say where they act, so this goes by the words of their description. */
export const isOfJacket = ({ description }) => /cool|jacket|heat(ing|er| flow)/i.test(description);

export function actuator(y, { unit }) {
  const isPower = /^[kM]?(W|J\/\w+)$/.test(unit);
  const parts = isPower
    ? [svg("circle", { r: 14 }), svg("path", { d: "M-14 0h5l4-7 10 14 4-7h5" })]
    : [svg("path", { d: "M-15-9v18l30-18v18zM0 0v-16M-10-16a10 9 0 0 1 20 0z" })];
  return svg("g", { class: "actuator", transform: `translate(${VALVE_X} ${y})` }, ...parts);
}

/** In order from the top. A vessel with no controlled feed still has a feed, which is null here. */
function sortInlets(outputs) {
  const feeds = outputs.filter((signal) => !isOfJacket(signal));
  return [feeds.length ? feeds : [null], outputs.filter(isOfJacket)];
}

const heightFor = (inlets, least) => Math.max(least, inletY(inlets.length - 1) + 100);

export function tank(outputs, leastHeight) {
  const [feeds, services] = sortInlets(outputs);
  const inlets = [...feeds, ...services].map((signal, row) => ({ signal, y: inletY(row) }));
  const height = heightFor(inlets, leastHeight);
  const [left, right, top, bottom] = [330, 530, 46, height - 46];
  const [middle, level] = [(left + right) / 2, 104];
  const jacketTop = services.length ? inlets[feeds.length].y - 64 : null;
  const blade = bottom - 30;
  const parts = [
    pipe(`M${middle} ${bottom}V${height - 14}H${TAG_X - 20}`),
    caption(TAG_X, height - 9, "Product"),
    jacketTop &&
      box("jacket", left - 18, jacketTop, right - left + 36, bottom + 16 - jacketTop, 14),
    box("shell", left, top, right - left, bottom - top, 34),
    path(
      "liquid",
      `M${left + 1} ${level}H${right - 1}V${bottom - 34}a33 33 0 0 1-33 33H${left + 34}a33 33 0 0 1-33-33z`,
    ),
    path("shaft", `M${middle} 30V${blade}`),
    path("machine", `M${middle} ${blade}c-44-22-44 22 0 0c44-22 44 22 0 0z`),
    box("machine", middle - 15, 10, 30, 26, 4),
    ...inlets.map(({ y }, row) => pipe(`M12 ${y}H${left - (row < feeds.length ? 12 : 30)}`)),
    feeds[0] ? null : caption(12, inlets[0].y - 12, "Feed"),
  ];
  function probe(signal, y, fraction) {
    const isInJacket = jacketTop && isOfJacket(signal);
    const highest = isInJacket ? jacketTop : level;
    const end = {
      x: isInJacket ? right + 9 : right - 22,
      y: highest + fraction * (bottom - 24 - highest),
    };
    return { ...end, d: `M${TAG_X - 6} ${y}H${TAG_X - 36}L${right + 36} ${end.y}H${end.x}` };
  }
  return { height, parts, inlets, probe };
}

export function tube(outputs, leastHeight) {
  const [feeds, services] = sortInlets(outputs);
  const inlets = [...services, ...feeds].map((signal, row) => ({ signal, y: inletY(row) }));
  const height = Math.max(leastHeight + 24, inlets.at(-1).y + 50);
  const [left, right, axis] = [310, 590, height - 36];
  inlets.at(-1).y = axis;
  const toJacket = `H${VALVE_X + 28}V${axis - 48}H${(left + right) / 2}v10`;
  const toTube = `H${VALVE_X + 44}V${axis}H${left - 12}`;
  const parts = [
    services.length ? box("jacket", left + 12, axis - 27, right - left - 24, 54, 6) : null,
    ...inlets.map(({ y }, row) => pipe(`M12 ${y}${row < services.length ? toJacket : toTube}`)),
    pipe(`M${right} ${axis}H${WIDTH - 90}`),
    box("shell filled", left, axis - 14, right - left, 28, 8),
    caption(WIDTH - 70, axis + 5, "Product"),
    feeds[0] ? null : caption(12, axis - 12, "Feed"),
  ];
  const end = { x: right - 6, y: axis };
  const probe = (_, y) => ({ ...end, d: `M${end.x} ${axis}v-32H${TAG_X - 20}V${y}h14` });
  return { height, parts, inlets, probe, chart: { left, right, top: 26, bottom: axis - 62 } };
}

export function block(outputs, leastHeight) {
  const inlets = outputs.map((signal, row) => ({ signal, y: inletY(row) }));
  const height = heightFor(inlets, leastHeight);
  const [left, right] = [330, 530];
  const parts = [
    box("shell", left, 24, right - left, height - 48, 6),
    svg("text", { class: "caption centred", x: (left + right) / 2, y: height / 2 }, "Process"),
    ...inlets.map(({ y }) => pipe(`M12 ${y}H${left - 12}`)),
  ];
  const probe = (_, y) => ({ x: right, y, d: `M${TAG_X - 6} ${y}H${right}` });
  return { height, parts, inlets, probe };
}
