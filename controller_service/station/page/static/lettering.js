// Text that must fit by itself, as in SVG. Its width depends on the fonts that the machine has.

const ruler = document.createElement("canvas").getContext("2d");
const FONT_FAMILY = getComputedStyle(document.body).fontFamily;

export function textWidth(text, sizePx) {
  ruler.font = `${sizePx}px ${FONT_FAMILY}`;
  return ruler.measureText(text).width;
}

/** At most two lines, the second of which ends in an ellipsis if there is more. */
export function wrap(text, sizePx, room) {
  function cut(rest, ending = "") {
    if (textWidth(rest, sizePx) <= room) return [rest, ""];
    let end = 1;
    while (textWidth(rest.slice(0, end + 1) + ending, sizePx) <= room) end += 1;
    const space = rest.lastIndexOf(" ", end);
    if (space > 0) end = space;
    return [rest.slice(0, end) + ending, rest.slice(end).trim()];
  }
  const [first, rest] = cut(text.trim());
  return [first, cut(rest, "…")[0]].filter(Boolean);
}

/** Narrows an SVG text that is longer than its room. */
export function squeeze(node, room) {
  node.removeAttribute("textLength");
  if (node.getComputedTextLength() <= room) return;
  node.setAttribute("textLength", room);
  node.setAttribute("lengthAdjust", "spacingAndGlyphs");
}
