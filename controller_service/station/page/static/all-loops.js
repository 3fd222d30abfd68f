// The overview of a service: one row for each loop, and one list of all their alarms.

import { alarmList } from "./alarms.js";
import { explain, getJson, pause, stationNow } from "./api.js";
import { byId, html, setAttributes, setText, whenChanged } from "./dom.js";
import { counted, inWords, significant } from "./format.js";
import { hasRole, loggedIn, showUser } from "./login.js";
import { loopLink, showPlace } from "./navigation.js";
import { connectionLost, worstInWords } from "./status.js";
import { visible } from "./stream.js";
import { alarmSymbol } from "./symbols.js";

const POLL_MS = 1000;
const PATIENCE_MS = 3000;
const REDRAW_MS = 500;
const COLUMNS = ["Loop", "Mode", "Measured", "Set-point", "Output"];

class Service {
  lost = "connecting";
  heardAt = null;
  loops = [];
  state = { count: 0, alarms: [] };

  get link() {
    return this.lost ? "lost" : "live";
  }

  may(role) {
    return !this.lost && hasRole(this.user, role);
  }

  async poll() {
    const ask = (path) => getJson(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
    try {
      if (this.lost) showUser((this.user = await ask("me")));
      [this.loops, this.state] = await Promise.all([ask("overview"), ask("alarms?limit=1000")]);
      Object.assign(this, { lost: null, heardAt: stationNow() });
    } catch (error) {
      this.lost = explain(error);
    }
  }
}

const isAsUsual = ({ actual_mode, reason, paused }) => actual_mode === "auto" && !reason && !paused;

function loopRow(name) {
  const symbol = alarmSymbol();
  const [mode, reason] = [html("span", { class: "value" }), html("p", { class: "note" })];
  const cells = COLUMNS.slice(2).map(() => html("td", { class: "value reading" }));
  const node = html(
    "tr",
    { "data-loop": name },
    html("th", { scope: "row" }, loopLink(name, symbol.node)),
    html("td", {}, mode, reason),
    ...cells,
  );
  const lines = (signals, write) => Object.entries(signals).map(write).join("\n");
  const measured = ([signal, { value, quality, unit }]) =>
    `${signal} ${quality === "good" ? `${significant(value)} ${unit}` : quality}`;

  function update(loop, alarm) {
    symbol.show(alarm);
    setText(mode, inWords(loop.actual_mode) + (loop.paused ? ", paused" : ""));
    setText(reason, loop.reason ?? "");
    setText(cells[0], lines(loop.variables, measured));
    setText(cells[1], lines(loop.variables, ([, { setpoint }]) => significant(setpoint)));
    setText(cells[2], lines(loop.outputs, ([output, value]) => `${output} ${significant(value)}`));
    setAttributes(node, { "data-priority": alarm?.active ? alarm.priority : null });
  }
  return { node, update };
}

function loopTable(service, notice) {
  const filter = html("input", { type: "search", "aria-label": "Find a loop", placeholder: "Find" });
  const unusual = html("input", { type: "checkbox" });
  const [body, none] = [html("tbody"), html("p", { class: "block note" }, "No loop matches.")];
  const heads = COLUMNS.map((text) => html("th", { scope: "col" }, text));
  const section = html(
    "section",
    { id: "overview", "aria-labelledby": "overview-title" },
    html(
      "div",
      { class: "heading" },
      html("h2", { id: "overview-title" }, "Loops"),
      html("label", {}, unusual, "Only alarms or not in auto"),
      filter,
    ),
    html("table", {}, html("thead", {}, html("tr", {}, ...heads)), body),
    none,
  );
  const main = document.querySelector("main");
  main.replaceChildren(html("p", { class: "refusal", role: "alert" }, notice), section, byId("alarms"));
  main.className = "overview";

  let rows = [];
  const rebuild = whenChanged((names) => {
    rows = names.map(loopRow);
    body.replaceChildren(...rows.map(({ node }) => node));
  });
  function update() {
    const { loops, state } = service;
    const ofLoop = Map.groupBy(state.alarms, ({ loop }) => loop);
    const wanted = filter.value.trim().toLowerCase();
    rebuild(loops.map(({ name }) => name));
    loops.forEach((loop, i) => {
      const alarms = ofLoop.get(loop.name) ?? [];
      const isQuiet = isAsUsual(loop) && !alarms.length;
      rows[i].update(loop, alarms.find(({ active }) => active) ?? alarms[0]);
      rows[i].node.hidden = !loop.name.toLowerCase().includes(wanted) || (unusual.checked && isQuiet);
    });
    none.hidden = rows.some(({ node }) => !node.hidden) || !rows.length;
  }
  section.addEventListener("input", update);
  return update;
}

function summary(service) {
  const [symbol, headline, detail] = [alarmSymbol(), html("strong"), html("span")];
  const unlisted = html("p", { class: "caution" });
  byId("status").replaceChildren(symbol.node, headline, detail);
  byId("alarm-list").after(unlisted);
  return () => {
    const { loops, lost, state } = service;
    const inAuto = loops.filter(({ actual_mode }) => actual_mode === "auto").length;
    const alarm = lost ? null : state.alarms.find(({ active }) => active);
    const [first, second] = lost
      ? connectionLost(service)
      : [`${inAuto} of ${counted(loops.length, "loop")} in auto`, worstInWords(state) ?? "No alarms"];
    const more = state.count - state.alarms.length;
    setText(headline, first);
    setText(detail, second);
    setText(unlisted, more ? `Not listed: ${counted(more, "less urgent alarm")}.` : "");
    symbol.show(alarm);
    setAttributes(byId("status"), { "data-priority": alarm?.priority });
  };
}

/** `notice` says why this stands in place of the page that was asked for. */
export async function showAllLoops(notice) {
  const service = new Service();
  const updates = [loopTable(service, notice), summary(service), alarmList(service)];
  showPlace("All loops", false);
  function redraw() {
    document.body.dataset.link = service.link;
    for (const update of updates) update();
  }
  setInterval(redraw, REDRAW_MS);
  for (;;) {
    await service.poll();
    redraw();
    document.querySelector("main").hidden = false;
    await pause(POLL_MS);
    if (document.hidden) service.lost = "this tab was hidden";
    await Promise.all([loggedIn(), visible()]);
  }
}
