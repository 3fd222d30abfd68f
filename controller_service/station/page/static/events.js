// The event log, newest first.

import { explain, getJson, stationNow } from "./api.js";
import { byId, html, setText, whenChanged } from "./dom.js";
import { clockTime } from "./format.js";

const POLL_MS = 3000;
const PAGE = 50;
const MOST = 1000;

function eventRow({ utc, text, user, address, channel, refusal }) {
  const who = channel && `${user}, ${channel}${address ? ` from ${address}` : ""}`;
  return html(
    "li",
    {},
    html("time", { datetime: utc }, clockTime(utc, stationNow())),
    html(
      "div",
      {},
      text,
      refusal && html("p", {}, html("strong", {}, "Refused: "), refusal),
      who && html("p", { class: "note" }, who),
    ),
  );
}

export function eventLog(loop) {
  let limit = PAGE;
  let isFetching = false;
  const show = whenChanged((events) => byId("event-list").replaceChildren(...events.map(eventRow)));

  async function refresh() {
    if (isFetching || loop.lost) return;
    isFetching = true;
    try {
      const events = await getJson(`events?${new URLSearchParams({ loop: loop.name, limit })}`);
      show(events);
      byId("older-events").hidden = events.length < limit || limit >= MOST;
      setText(byId("event-problem"), "");
    } catch (error) {
      setText(byId("event-problem"), `The events cannot be read: ${explain(error)}`);
    }
    isFetching = false;
  }

  byId("older-events").hidden = true;
  byId("older-events").addEventListener("click", () => {
    limit = Math.min(2 * limit, MOST);
    refresh();
  });
  setInterval(refresh, POLL_MS);
  const follow = whenChanged(refresh);
  return () => {
    const { mode, actual_mode, design, options, setpoints, alarms } = loop.state;
    // A set-point that tracks moves at every sample, and makes no event.
    const targets = loop.state.tracking_setpoints.length ? null : setpoints;
    follow(loop.link, mode, actual_mode, design, options, targets, alarms);
  };
}
