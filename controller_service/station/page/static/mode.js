// The requested mode, the actual one with its reason, and what to do next.

import { permit, refusalLine, say, send } from "./commands.js";
import { byId, html, setAttributes, setText } from "./dom.js";
import { inWords, sentence } from "./format.js";
import { alarmSymbol } from "./symbols.js";

const ALARM_OF_MODE = {
  failsafe: ({ id }) => id === "failsafe",
  hold: ({ kind, signal }, { outputs }) => kind === "bad" && !Object.hasOwn(outputs, signal),
  offline: ({ id }) => ["connection_lost", "write_refused", "control_silent"].includes(id),
};

const hindered = ({ hindrances }, mode) =>
  hindrances[mode] && `${inWords(mode)} cannot take effect yet: ${hindrances[mode]}.`;

function advice(loop) {
  const { state } = loop;
  if (loop.link !== "live") return [];
  if (state.next_step) return [sentence(state.next_step)];
  if (state.speed === 0 && state.mode !== state.actual_mode) return [hindered(state, state.mode)];
  return state.actual_mode === "manual" && state.speed !== 0 ? [hindered(state, "auto")] : [];
}

function caution(loop) {
  const { actual_mode, design } = loop.state;
  const steps = ["manual", "failsafe"].includes(actual_mode) && loop.stepsOnEntering(design);
  return steps && `Auto will step ${steps}.`;
}

export function modeSwitch(loop) {
  const line = refusalLine();
  const buttons = ["auto", "manual"].map((mode) => {
    const button = html("button", { value: mode }, inWords(mode));
    button.addEventListener("click", async () => {
      const hindrance = hindered(loop.state, mode);
      const isAccepted = await send(line, "PUT", loop.path("mode"), { mode });
      if (isAccepted && hindrance && !advice(loop).includes(hindrance)) say(line, hindrance);
    });
    return button;
  });
  const reset = html("button", {}, "Reset trip");
  reset.addEventListener("click", () =>
    send(line, "POST", loop.path("trip/reset"), undefined, "The trip is reset."),
  );
  const actual = html("strong", { id: "actual-mode", class: "value" });
  const [reason, next] = [html("p", { id: "reason" }), html("p", { id: "advice", class: "caution" })];
  const symbol = alarmSymbol();
  const captioned = (caption, node) => html("div", {}, html("p", { class: "note" }, caption), node);
  const choice = captioned(
    "",
    html("div", { class: "choice", role: "group", "aria-label": "Requested mode" }, ...buttons),
  );
  const shown = captioned("Actual mode", html("p", { class: "actual" }, symbol.node, actual));
  byId("mode").append(html("div", { class: "modes" }, choice, shown), reason, next, reset, line);

  return () => {
    const { state, lost } = loop;
    // Failsafe waits for a new request, so neither button may look as if that had been made.
    const isLatched = state.actual_mode === "failsafe";
    setText(choice.firstChild, isLatched ? "Leave failsafe to" : "Requested mode");
    for (const button of buttons) {
      permit(button, loop, "operator");
      setAttributes(button, { "aria-pressed": !isLatched && button.value === state.mode });
    }
    const isTripped = state.alarms.some(({ id, active }) => active && id === "plant_trip");
    reset.hidden = !(isTripped && state.can_reset_trip);
    permit(reset, loop, "operator", loop.link === "live");
    setText(actual, lost ? "Unknown" : inWords(state.actual_mode));
    setText(reason, state.reason && !lost ? `Reason: ${state.reason}.` : "");
    setText(next, [...advice(loop), !lost && caution(loop)].filter(Boolean).join(" "));
    const explains = ALARM_OF_MODE[state.actual_mode];
    const cause = state.alarms.find((alarm) => alarm.active && explains?.(alarm, loop.signals));
    symbol.show(lost ? null : cause);
  };
}
