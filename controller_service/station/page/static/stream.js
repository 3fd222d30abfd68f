// Reads server-sent events with fetch, which unlike EventSource can send a token.

import { request } from "./api.js";

// The station sends about twice a second at the least. Silence is counted in checks, so that a
// browser that was busy itself does not blame the station.
const CHECK_EVERY_MS = 500;
const SILENT_CHECKS = 6;

/** Hands each event to `receive`. It ends when the stream does, and throws if that falls silent. */
export async function readStream(path, receive) {
  const abort = new AbortController();
  let silentChecks = 0;
  const watch = setInterval(() => {
    if (++silentChecks >= SILENT_CHECKS || document.hidden) abort.abort();
  }, CHECK_EVERY_MS);
  try {
    const response = await request(path, { signal: abort.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
      const lines = (unfinished + piece.value).split("\n");
      unfinished = lines.pop();
      for (const line of lines.filter((each) => each.startsWith("data:"))) {
        silentChecks = 0;
        receive(JSON.parse(line.slice("data:".length)));
      }
    }
  } finally {
    clearInterval(watch);
    abort.abort();
  }
}

/** A browser allows six connections to a host, so a hidden tab gives up its stream. */
export async function visible() {
  while (document.hidden) {
    await new Promise((go) => document.addEventListener("visibilitychange", go, { once: true }));
  }
}
