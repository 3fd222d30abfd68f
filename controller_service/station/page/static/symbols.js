// Alarm symbols. Each priority has its own shape and number, so that none relies on colour.

import { setAttributes, svg, whenChanged } from "./dom.js";

const SYMBOLS = {
  critical: { number: "1", outline: "M2 2h20v20H2z", baseline: 17 },
  high: { number: "2", outline: "M12 1l11.5 21H.5z", baseline: 19.5 },
  medium: { number: "3", outline: "M12 23L.5 2h23z", baseline: 14 },
  low: { number: "4", outline: "M12 .5L23.5 12 12 23.5.5 12z", baseline: 16.5 },
};

/** `show` takes an alarm, or nothing to hide the symbol. */
export function alarmSymbol(placement = {}) {
  const node = svg("svg", { class: "symbol", viewBox: "0 0 24 24", role: "img", ...placement });
  const draw = whenChanged((priority, state) => {
    const label = priority && `${priority} alarm`;
    setAttributes(node, { "data-priority": priority, "data-state": state, "aria-label": label });
    if (!priority) return node.replaceChildren();
    const { number, outline, baseline } = SYMBOLS[priority];
    node.replaceChildren(svg("path", { d: outline }), svg("text", { x: 12, y: baseline }, number));
  });
  return { node, show: (alarm) => draw(alarm?.priority, alarm?.state) };
}
