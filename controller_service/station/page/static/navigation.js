// The ways between the overview and the loops, and what a loop's page knows of the other loops.

import { getJson } from "./api.js";
import { byId, html } from "./dom.js";

const POLL_MS = 2000;

export const loopLink = (name, ...more) =>
  html("a", { href: `?${new URLSearchParams({ loop: name })}` }, name, ...more);

export const overviewLink = (...children) => html("a", { href: "./" }, ...children);

export function showPlace(name, hasOverview) {
  const place = html("span", { "aria-current": "page" }, name);
  byId("loops").replaceChildren(...(hasOverview ? [overviewLink("All loops")] : []), place);
  document.title = `${name} · reactorloop`;
}

/** Keeps `loop.elsewhere`: the number of the other loops' alarms and the worst, or null if unknown. */
export async function watchOtherLoops(loop) {
  const path = `alarms?${new URLSearchParams({ without: loop.name, limit: 1 })}`;
  const signal = AbortSignal.timeout(2 * POLL_MS);
  loop.elsewhere = document.hidden ? null : await getJson(path, { signal }).catch(() => null);
  setTimeout(() => watchOtherLoops(loop), POLL_MS);
}
