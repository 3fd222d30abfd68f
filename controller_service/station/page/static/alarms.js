// The alarms that are active or unacknowledged, the most urgent first.

import { stationNow } from "./api.js";
import { permit, send } from "./commands.js";
import { byId, html, setAttributes, setText, whenChanged } from "./dom.js";
import { clockTime, inWords } from "./format.js";
import { alarmSymbol } from "./symbols.js";

function standing({ active, acknowledged, acknowledged_by }) {
  if (!active) return "cleared";
  return acknowledged ? `acknowledged by ${acknowledged_by ?? "an operator"}` : "active";
}

function alarmRow(loop, id, acknowledge) {
  const symbol = alarmSymbol();
  const [message, detail, note] = [html("strong"), html("p"), html("p", { class: "note" })];
  const button = html("button", { "aria-label": `Acknowledge ${id}` }, "Ack");
  button.addEventListener("click", () => acknowledge([id]));
  const node = html(
    "li",
    { "data-alarm": id },
    symbol.node,
    html("div", {}, message, detail, note),
    button,
  );

  function update(alarm) {
    const time = alarm.raised_utc ? ` · ${clockTime(alarm.raised_utc, stationNow())}` : "";
    symbol.show(alarm);
    setText(message, alarm.message);
    setText(detail, alarm.detail ? `When raised: ${alarm.detail}` : "");
    setText(note, `${inWords(alarm.priority)}${time} · ${standing(alarm)}`);
    setAttributes(node, { "data-state": alarm.state, "data-priority": alarm.priority });
    permit(button, loop, "operator");
    button.hidden = alarm.acknowledged;
  }
  return { node, update };
}

export function alarmList(loop) {
  const [list, all] = [byId("alarm-list"), byId("acknowledge-all")];
  const none = html("li", { class: "none" });
  const rows = new Map();
  let awaiting = []; // as last drawn, so that nothing is acknowledged unseen

  async function acknowledge(ids) {
    list.focus(); // the button is about to go
    for (const id of ids) {
      const path = loop.path(`alarms/${encodeURIComponent(id)}/ack`);
      if (!(await send(byId("alarm-problem"), "POST", path))) return;
    }
  }
  all.addEventListener("click", () => acknowledge(awaiting));

  const arrange = whenChanged((ids) => {
    const focused = document.activeElement;
    for (const id of ids) if (!rows.has(id)) rows.set(id, alarmRow(loop, id, acknowledge));
    list.replaceChildren(...(ids.length ? ids.map((id) => rows.get(id).node) : [none]));
    if (list.contains(focused)) focused.focus();
  });

  return () => {
    const { alarms } = loop.state;
    arrange(alarms.map(({ id }) => id));
    for (const alarm of alarms) rows.get(alarm.id).update(alarm);
    setText(none, loop.lost ? "Unknown" : "None");
    awaiting = alarms.filter(({ acknowledged }) => !acknowledged).map(({ id }) => id);
    permit(all, loop, "operator", awaiting.length > 0);
  };
}
