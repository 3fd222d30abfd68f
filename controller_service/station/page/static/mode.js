// The requested mode, and the actual one with its reason.

import { permit, refusalLine, send } from "./commands.js";
import { byId, html, setAttributes, setText } from "./dom.js";
import { inWords } from "./format.js";
import { alarmSymbol } from "./symbols.js";

const ALARM_OF_MODE = {
  failsafe: ({ id }) => id === "failsafe",
  hold: ({ kind, signal }, { outputs }) => kind === "bad" && !Object.hasOwn(outputs, signal),
  offline: ({ id }) => ["connection_lost", "write_refused", "control_silent"].includes(id),
};

export function modeSwitch(loop) {
  const line = refusalLine();
  const buttons = ["auto", "manual"].map((mode) => {
    const button = html("button", { value: mode }, inWords(mode));
    button.addEventListener("click", () => send(line, "PUT", loop.path("mode"), { mode }));
    return button;
  });
  const actual = html("strong", { id: "actual-mode", class: "value" });
  const reason = html("p", { id: "reason" });
  const symbol = alarmSymbol();
  const captioned = (caption, node) => html("div", {}, html("p", { class: "note" }, caption), node);
  const choice = html(
    "div",
    { class: "choice", role: "group", "aria-label": "Requested mode" },
    ...buttons,
  );
  const shown = html("p", { class: "actual" }, symbol.node, actual);
  byId("mode").append(
    html(
      "div",
      { class: "modes" },
      captioned("Requested mode", choice),
      captioned("Actual mode", shown),
    ),
    reason,
    line,
  );

  return () => {
    const { state, lost } = loop;
    for (const button of buttons) {
      permit(button, loop, "operator");
      setAttributes(button, { "aria-pressed": button.value === state.mode });
    }
    setText(actual, lost ? "Unknown" : inWords(state.actual_mode));
    const release = state.actual_mode === "failsafe" ? " Request a mode to release it." : "";
    setText(reason, state.reason && !lost ? `Reason: ${state.reason}.${release}` : "");
    const explains = ALARM_OF_MODE[state.actual_mode];
    const cause = state.alarms.find((alarm) => alarm.active && explains?.(alarm, loop.signals));
    symbol.show(lost ? null : cause);
  };
}
