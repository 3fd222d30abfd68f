// The alarms that are active or unacknowledged, the most urgent first: a loop's, or those of all.

import { loopPath, stationNow } from "./api.js";
import { permit, send } from "./commands.js";
import { byId, html, setAttributes, setText } from "./dom.js";
import { clockTime, inWords } from "./format.js";
import { loopLink } from "./navigation.js";
import { steadyList } from "./steady.js";
import { alarmSymbol } from "./symbols.js";

function standing({ active, acknowledged, acknowledged_by }) {
  if (!active) return "cleared";
  return acknowledged ? `acknowledged by ${acknowledged_by ?? "an operator"}` : "active";
}

function alarmRow(source, { id, loop }, acknowledge) {
  const symbol = alarmSymbol();
  const [message, detail, note] = [html("strong"), html("p"), html("p", { class: "note" })];
  const label = `Acknowledge ${id}${loop ? ` of ${loop}` : ""}`;
  const button = html("button", { "aria-label": label }, "Ack");
  button.addEventListener("click", () => acknowledge([{ id, loop }]));
  const node = html(
    "li",
    { "data-alarm": id, "data-loop": loop },
    symbol.node,
    html("div", {}, loop && html("p", {}, loopLink(loop)), message, detail, note),
    button,
  );

  function update(alarm) {
    const time = alarm.raised_utc ? ` · ${clockTime(alarm.raised_utc, stationNow())}` : "";
    symbol.show(alarm);
    setText(message, alarm.message);
    setText(detail, alarm.detail ? `When raised: ${alarm.detail}` : "");
    setText(note, `${inWords(alarm.priority)}${time} · ${standing(alarm)}`);
    setAttributes(node, { "data-state": alarm.state, "data-priority": alarm.priority });
    permit(button, source, "operator");
  }
  return { node, update };
}

/** `source` is a loop, or else its alarms each name theirs. */
export function alarmList(source) {
  const [list, all] = [byId("alarm-list"), byId("acknowledge-all")];
  const none = html("li", { class: "none" });
  let awaiting = []; // as last drawn, so that nothing is acknowledged unseen

  async function acknowledge(alarms) {
    list.focus({ preventScroll: true }); // the button is about to go
    for (const { id, loop = source.name } of alarms) {
      const path = loopPath(loop, `alarms/${encodeURIComponent(id)}/ack`);
      if (!(await send(byId("alarm-problem"), "POST", path))) return;
    }
  }
  all.addEventListener("click", () => acknowledge(awaiting));
  const show = steadyList(list, none, (alarm) => alarmRow(source, alarm, acknowledge));

  return () => {
    const { alarms } = source.state;
    show(new Map(alarms.map((alarm) => [`${alarm.loop} ${alarm.id}`, alarm])));
    setText(none, source.lost ? "Unknown" : "None");
    awaiting = alarms.filter(({ acknowledged }) => !acknowledged);
    permit(all, source, "operator", awaiting.length > 0);
  };
}
