// Text that must fit by itself, as in SVG. Its width depends on the fonts that the machine has,
// so it is measured as the browser lays it out.

import { html, setAttributes } from "./dom.js";

const ruler = html("span", { id: "ruler", "aria-hidden": true });
document.body.append(ruler);

export function textWidth(text, sizePx, weight = "normal") {
  Object.assign(ruler.style, { fontSize: `${sizePx}px`, fontWeight: weight });
  ruler.textContent = text;
  const { width } = ruler.getBoundingClientRect();
  ruler.textContent = "";
  return width;
}

/** What fits, if possible up to a space, and the rest. */
function cut(text, sizePx, room, ending = "") {
  if (textWidth(text, sizePx) <= room) return [text, ""];
  let end = 1;
  while (textWidth(text.slice(0, end + 1) + ending, sizePx) <= room) end += 1;
  const space = text.lastIndexOf(" ", end);
  if (space > 0) end = space;
  return [text.slice(0, end) + ending, text.slice(end).trim()];
}

/** One line, which ends in an ellipsis if there is more. */
export const shorten = (text, sizePx, room) => cut(text, sizePx, Math.max(room, 0), "…")[0];

/** At most two lines, the second of which is shortened. */
export function wrap(text, sizePx, room) {
  const [first, rest] = cut(text.trim(), sizePx, room);
  return [first, shorten(rest, sizePx, room)].filter(Boolean);
}

/** Narrows an SVG text that is longer than its room. It must be in the document. */
export function squeeze(node, room) {
  node.removeAttribute("textLength");
  // The box, since getComputedTextLength leaves out the gaps that `dx` makes.
  if (node.getBBox().width <= room) return;
  setAttributes(node, { textLength: room, lengthAdjust: "spacingAndGlyphs" });
}

/** Squeezes each text of a drawing into its `data-room`. */
export function squeezeAll(drawing) {
  for (const node of drawing.querySelectorAll("[data-room]")) {
    squeeze(node, Number(node.dataset.room));
  }
}
