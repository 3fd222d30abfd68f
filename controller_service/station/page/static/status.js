// The header: one line on how the loop is, and the health of its timing.

import { stationNow } from "./api.js";
import { byId, html, setAttributes, setText } from "./dom.js";
import { brief, clockTime, counted, duration, inWords, UNKNOWN } from "./format.js";
import { overviewLink } from "./navigation.js";
import { alarmSymbol } from "./symbols.js";

const PRIORITIES = ["low", "medium", "high", "critical"];

export function connectionLost({ lost, heardAt }) {
  if (heardAt == null && lost === "connecting") return ["Connecting", "to the controller…"];
  const since = heardAt == null ? "" : ` since ${clockTime(heardAt, stationNow())} UTC`;
  return [`No connection${since}`, `${inWords(lost)}. Nothing shown is current. Trying again…`];
}

/** Null if there is no alarm. */
export function worstInWords({ alarms, count = alarms.length }) {
  const first = alarms.find(({ active }) => active) ?? alarms[0];
  if (!first) return null;
  const message = first.loop ? `${first.loop}: ${first.message}` : first.message;
  const worst = first.active ? message : `Cleared, not acknowledged: ${message}`;
  return count > 1 ? `${worst}, and ${counted(count - 1, "more alarm")}` : worst;
}

function describe(loop) {
  const { state, link, elsewhere } = loop;
  if (link === "lost") return connectionLost(loop);
  if (link === "offline") {
    const isOurs = state.alarms.some(({ id, active }) => id === "control_silent" && active);
    return [isOurs ? "No control" : "Plant offline", `Reason: ${state.reason ?? "unknown"}.`];
  }
  const mode = inWords(state.actual_mode) + (state.speed === 0 ? ", plant paused" : "");
  const calm = state.reason ? `No alarms, but ${state.reason}` : "No alarms";
  return [mode, worstInWords(state) ?? (elsewhere?.count === 0 ? calm : (state.reason ?? ""))];
}

function describeOthers({ elsewhere, lost }) {
  if (lost || elsewhere?.count === 0) return "";
  return elsewhere ? `Elsewhere, ${worstInWords(elsewhere)}` : "The other loops are unknown";
}

export function statusLine(loop) {
  const [symbol, headline, detail] = [alarmSymbol(), html("strong"), html("span")];
  const others = overviewLink();
  byId("status").replaceChildren(symbol.node, headline, detail, others);
  return () => {
    const [first, second] = describe(loop);
    const known = loop.link === "live" ? loop.state.alarms.concat(loop.elsewhere?.alarms ?? []) : [];
    const [alarm] = known
      .filter(({ active }) => active)
      .sort((a, b) => PRIORITIES.indexOf(b.priority) - PRIORITIES.indexOf(a.priority));
    setText(headline, first);
    setText(detail, second);
    setText(others, describeOthers(loop));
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
