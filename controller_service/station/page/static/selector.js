// A link for each loop, with its most urgent alarm.

import { getJson } from "./api.js";
import { byId, html, whenChanged } from "./dom.js";
import { alarmSymbol } from "./symbols.js";

const POLL_MS = 3000;

export function loopSelector(loop) {
  let states = [loop.state];
  const symbols = new Map();
  const list = whenChanged((names) => {
    const links = names.map((name) => {
      if (names.length === 1) return html("span", {}, name);
      symbols.set(name, alarmSymbol());
      const href = `?${new URLSearchParams({ loop: name })}`;
      const current = name === loop.name ? "page" : null;
      return html("a", { href, "aria-current": current }, name, symbols.get(name).node);
    });
    byId("loops").replaceChildren(...links);
  });

  async function poll() {
    if (!loop.lost || loop.heardAt == null) states = await getJson("loops").catch(() => states);
    setTimeout(poll, POLL_MS);
  }
  poll();

  return () => {
    list(states.map(({ name }) => name));
    for (const { name, alarms } of states) {
      symbols.get(name)?.show(alarms.find(({ active }) => active) ?? alarms[0]);
    }
  };
}
