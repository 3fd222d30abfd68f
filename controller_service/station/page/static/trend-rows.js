// The rows behind a trend: the history's, then the stream's. A row is as the history gives it,
// with `at` in milliseconds. One with nothing else is a gap.

import { getJson, stationNow } from "./api.js";
import { iso } from "./format.js";

const POINTS = 1500;
const MOST_STREAMED = 1500;
const PATIENCE_MS = 120_000;

/** A loop's actual mode, or an emulator's condition. A gap has neither. */
export const modeOf = (row) => row.actual_mode ?? row.condition;

function rowOf(state) {
  const at = state.utc == null ? stationNow() : Date.parse(state.utc); // offline: no sample
  const row = { at, run: state.run, actual_mode: state.actual_mode, condition: state.condition };
  for (const [name, { value, quality }] of Object.entries(state.measurements)) {
    row[`pv.${name}`] = value;
    row[`quality.${name}`] = quality;
    row[`sp.${name}`] = state.ramped_setpoints?.[name];
    row[`true.${name}`] = state.true_values?.[name];
  }
  for (const [name, value] of Object.entries(state.outputs)) row[`out.${name}`] = value;
  for (const [name, value] of Object.entries(state.applied)) row[`applied.${name}`] = value;
  return row;
}

export class TrendRows {
  #loop;
  #stored = [];
  #streamed = [];
  #requests = 0;
  /** `loading`, `loaded` or `failed`. */
  history = "loading";
  /** False if the mode changed more often than the history could show at this length. */
  hasAllModes = true;

  constructor(loop) {
    this.#loop = loop;
  }

  add(state) {
    const row = rowOf(state);
    if (row.at !== this.#streamed.at(-1)?.at) this.#streamed.push(row);
    if (this.#streamed.length > 4 * MOST_STREAMED) this.#streamed.splice(0, MOST_STREAMED);
  }

  addGap() {
    const last = this.#streamed.at(-1);
    if (last && modeOf(last)) this.#streamed.push({ at: last.at + 1 });
  }

  /** Whether the stream's rows should give way to the history's fewer ones. */
  get isCrowded() {
    return this.#streamed.length > MOST_STREAMED;
  }

  /** Fetches a period. With `onlyNew`, what is known of it is kept. */
  async load(from, to, { isLive, onlyNew = false }) {
    const request = ++this.#requests;
    const kept = onlyNew ? this.#stored.filter(({ at }) => at >= from) : [];
    const start = kept.at(-1)?.at ?? from;
    const points = Math.min(
      Math.ceil((POINTS * Math.max(to - start, 0)) / (to - from)) + 50,
      POINTS,
    );
    const query = new URLSearchParams({
      from: iso(start),
      points,
      ...(isLive ? {} : { to: iso(to) }),
    });
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const asked = getJson(this.#loop.path(`history?${query}`), { signal });
    const [{ status }] = await Promise.allSettled([asked]);
    if (request !== this.#requests) return;
    this.history = status === "fulfilled" ? "loaded" : "failed";
    const { rows, has_all_modes = true } = await asked;
    this.hasAllModes = has_all_modes && (this.hasAllModes || !onlyNew);
    this.#stored = kept.concat(rows.map((row) => ({ ...row, at: Date.parse(row.utc) })));
    const reached = this.#stored.at(-1)?.at;
    if (isLive && reached) this.#streamed = this.#streamed.filter(({ at }) => at > reached);
  }

  clear() {
    this.#stored = [];
    Object.assign(this, { history: "loading", hasAllModes: true });
  }

  /** With a gap wherever the plant restarted or the clock stepped back. */
  between(from, to, isLive) {
    const rows = isLive ? this.#stored.concat(this.#streamed) : this.#stored;
    return rows
      .filter(({ at }) => at >= from && at <= to)
      .flatMap((row, index, all) => {
        const last = all[index - 1] ?? row;
        const hasJumped = row.run !== last.run || row.at < last.at;
        return hasJumped && last.run != null ? [{ at: last.at }, row] : [row];
      });
  }
}
