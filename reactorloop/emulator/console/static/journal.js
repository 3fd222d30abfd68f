// What was done to the plant, newest first, and each run as a scenario.

import { download, explain, getJson } from "./api.js";
import { byId, html, setText, whenChanged } from "./dom.js";
import { duration } from "./format.js";

const MOST = 500;

function scenarioButton(text, query = "") {
  const button = html("button", {}, text);
  button.addEventListener("click", () => {
    setText(byId("event-problem"), "");
    download(`scenario${query}`, "drill.toml").catch((error) => {
      setText(byId("event-problem"), `Not saved: ${explain(error)}`);
    });
  });
  return button;
}

function entryRow({ utc, time_s, text, who, run }, index, entries) {
  const endsARun = index > 0 && entries[index - 1].run !== run;
  return html(
    "li",
    {},
    html("time", { datetime: utc, title: utc }, duration(time_s)),
    html("div", {}, text, who && html("p", { class: "note" }, who)),
    endsARun ? scenarioButton("Scenario", `?${new URLSearchParams({ run })}`) : null,
  );
}

export function journal(emulator) {
  byId("events-title").after(scenarioButton("Download as scenario"));
  let requests = 0;
  const follow = whenChanged(async () => {
    const request = ++requests;
    if (emulator.lost) return;
    try {
      const entries = await getJson(`log?limit=${MOST}`);
      if (request !== requests) return;
      byId("event-list").replaceChildren(...entries.map(entryRow));
      setText(byId("event-problem"), "");
    } catch (error) {
      setText(byId("event-problem"), `The log cannot be read: ${explain(error)}`);
    }
  });
  return () => follow(emulator.link, emulator.state.run, emulator.state.journal_length);
}
