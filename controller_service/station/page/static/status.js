// The header: one line on how the loop is, and the health of its timing.

import { stationNow } from "./api.js";
import { byId, html, setAttributes, setText } from "./dom.js";
import { brief, clockTime, counted, duration, inWords, UNKNOWN } from "./format.js";
import { alarmSymbol } from "./symbols.js";

function describe({ state, link, lost, heardAt }) {
  if (link === "lost") {
    if (heardAt == null && lost === "connecting") return ["Connecting", "to the controller…"];
    const since = heardAt == null ? "" : ` since ${clockTime(heardAt, stationNow())} UTC`;
    return [`No connection${since}`, `${inWords(lost)}. Nothing shown is current. Trying again…`];
  }
  if (link === "offline") {
    const isOurs = state.alarms.some(({ id, active }) => id === "control_silent" && active);
    return [isOurs ? "No control" : "Plant offline", `Reason: ${state.reason ?? "unknown"}.`];
  }
  const mode = inWords(state.actual_mode) + (state.speed === 0 ? ", plant paused" : "");
  const [first] = state.alarms.filter(({ active }) => active).concat(state.alarms);
  if (!first) return [mode, state.reason ? `No alarms, but ${state.reason}` : "No alarms"];
  const others = state.alarms.length - 1;
  const worst = first.active ? first.message : `Cleared, not acknowledged: ${first.message}`;
  return [mode, others ? `${worst}, and ${counted(others, "more alarm")}` : worst];
}

export function statusLine(loop) {
  const [symbol, headline, detail] = [alarmSymbol(), html("strong"), html("span")];
  byId("status").replaceChildren(symbol.node, headline, detail);
  return () => {
    const [first, second] = describe(loop);
    const alarm = loop.link === "live" ? loop.state.alarms.find(({ active }) => active) : null;
    setText(headline, first);
    setText(detail, second);
    symbol.show(alarm);
    setAttributes(byId("status"), { "data-priority": alarm?.priority });
  };
}

const known = (value, write) => (value == null ? UNKNOWN : write(value));
const milliseconds = (seconds) => `${Number((1000 * seconds).toFixed(1))} ms`;

const TIMING = {
  "Plant time": ({ time_s }) => known(time_s, duration),
  Speed: ({ speed }) => known(speed, () => (speed === 0 ? "paused" : `${brief(speed)}×`)),
  Period: ({ timing }) => known(timing.period_wall_s, milliseconds),
  "Late, p99": ({ timing }) => known(timing.lateness_p99_wall_s, milliseconds),
  Missed: ({ timing }) => `${timing.missed} of ${timing.cycles + timing.missed}`,
};

export function timingHealth(loop) {
  const overrun = alarmSymbol();
  const cells = Object.entries(TIMING).map(([term, write]) => {
    const cell = html("dd", { class: "value" });
    byId("timing").append(html("div", {}, html("dt", {}, term), cell));
    return () => setText(cell, write(loop.state));
  });
  byId("timing").lastChild.append(html("dd", {}, overrun.node));
  return () => {
    for (const update of cells) update();
    overrun.show(loop.state.alarms.find(({ id, active }) => id === "overrun" && active));
  };
}
