// The trend panel: which period and signals it shows, live or from the history.

import { address, download, explain, request, stationNow } from "./api.js";
import { refusalLine, say } from "./commands.js";
import { byId, html, setAttributes, setText } from "./dom.js";
import { iso } from "./format.js";
import { storedToken } from "./login.js";
import { leaveTouchToScrolling, loadPlotly, PLOT_OPTIONS } from "./plotly.js";
import { trendFigure } from "./trend-figure.js";
import { modeOf, TrendRows } from "./trend-rows.js";

const REDRAW_MS = 1000;
const TIDY_MS = 30_000;
const RETRY_MS = 5000;
const LENGTHS_MIN = { "1 min": 1, "2 min": 2, "10 min": 10, "1 h": 60, "8 h": 480, "24 h": 1440 };
const FIRST_LENGTH = "2 min";
const MOST_PENS_AT_FIRST = 4;
const KEY = "Dashed: set-point. Dotted: alarm limit, or plan. Pale: read-back.";

function buildPanel(key) {
  const button = (id, text, attributes) => html("button", { id, ...attributes }, text);
  const labelled = (label) => ({ "aria-label": label });
  const end = { id: "trend-end", type: "datetime-local", step: 1 };
  byId("trends-title").after(
    html("select", { id: "trend-length", ...labelled("Length of the trend, by the wall clock") }),
    button("trend-earlier", "◀", labelled("Earlier")),
    button("trend-later", "▶", labelled("Later")),
    html("input", { ...end, ...labelled("End of the trend, in UTC") }),
    button("trend-live", "Live", { "aria-pressed": true }),
    html("a", { id: "trend-csv" }, "CSV"),
  );
  byId("trends").append(
    html("p", { id: "trend-problem", class: "refusal", role: "alert" }),
    html("p", { class: "over-plot" }, html("span", { id: "trend-note" })),
    html("div", { id: "plot", role: "img", ...labelled("Trends. The CSV link has their numbers.") }),
    html(
      "div",
      { class: "legend" },
      html("span", { id: "pens", role: "group", ...labelled("Signals in the trend") }),
      html("span", { class: "note" }, `${key} Times are UTC.`),
    ),
  );
}

function controlledAndOutputs({ signals: { measurements, outputs, setpoints }, state }) {
  const isControlled = (name) =>
    Object.hasOwn(setpoints, name) || Object.hasOwn(state.working_setpoints, name);
  return [...Object.keys(measurements).filter(isControlled), ...Object.keys(outputs)];
}

export class Trends {
  #loop;
  #rows;
  #pens;
  #plotly = null;
  #chosenMs = 60_000 * LENGTHS_MIN[FIRST_LENGTH];
  #lengthMs = this.#chosenMs; // until a zoom
  #end = null; // null while live
  #isDragging = false;

  /** `main` names the signals that are shown at first, and `key` explains the lines. */
  constructor(loop, { main = controlledAndOutputs(loop), longestMin = Infinity, key = KEY } = {}) {
    buildPanel(key);
    this.#loop = loop;
    this.#rows = new TrendRows(loop);
    this.#buildPens(main);
    this.#bindControls(longestMin);
    setInterval(() => this.#isLive && this.#draw(), REDRAW_MS);
    setInterval(() => this.#isLive && this.#rows.isCrowded && this.#load(true), TIDY_MS);
    setInterval(() => this.#rows.history === "failed" && !loop.lost && this.#load(), RETRY_MS);
    leaveTouchToScrolling(byId("plot"));
    new ResizeObserver(() => this.#draw()).observe(byId("plot"));
  }

  add(state) {
    this.#rows.add(state);
  }

  addGap() {
    this.#rows.addGap();
  }

  /** After each connection: the history has what the stream missed. */
  async reload() {
    await Promise.all([this.#load(), this.#plotly ?? this.#startPlot()]);
  }

  get #isLive() {
    return this.#end == null;
  }

  /** The station's clock is known to a few seconds only, and the newest sample must show. */
  get #now() {
    return Math.max(stationNow(), Date.parse(this.#loop.state.utc) || 0);
  }

  get #period() {
    const end = this.#end ?? this.#now;
    return [end - this.#lengthMs, end];
  }

  async #startPlot() {
    try {
      this.#plotly = await loadPlotly();
    } catch {
      return setText(byId("trend-problem"), "The script that draws trends could not be loaded.");
    }
    await this.#draw();
    byId("plot").on?.("plotly_relayout", (change) => {
      const [from, to] = [0, 1].map((i) =>
        Date.parse(`${change[`xaxis.range[${i}]`]}Z`.replace(" ", "T")),
      );
      if (to > from) this.#show(Math.min(to, this.#now - 1), Math.max(to - from, 1000));
    });
  }

  #buildPens(main) {
    const { measurements } = this.#loop.signals;
    this.#pens = [...new Set([...main, ...Object.keys(measurements)])].map((name) => {
      const pen = html("input", { type: "checkbox", value: name });
      pen.checked = main.slice(0, MOST_PENS_AT_FIRST).includes(name);
      pen.addEventListener("change", () => {
        pen.checked ||= !this.#pens.some(({ checked }) => checked);
        this.#draw();
      });
      byId("pens").append(html("label", {}, pen, name));
      return pen;
    });
  }

  #bindControls(longestMin) {
    const on = (id, type, action) => byId(id).addEventListener(type, action);
    const length = byId("trend-length");
    for (const [label, minutes] of Object.entries(LENGTHS_MIN)) {
      if (minutes <= longestMin) length.append(html("option", { value: 60_000 * minutes }, label));
    }
    length.append(html("option", { value: "", hidden: "" }, "zoomed"));
    length.value = this.#lengthMs;
    const shift = (direction) => this.#show(this.#period[1] + (direction * this.#lengthMs) / 2);
    on("trend-length", "change", () => {
      this.#chosenMs = Number(length.value) || this.#chosenMs;
      this.#show(this.#end, this.#chosenMs);
    });
    on("trend-earlier", "click", () => shift(-1));
    on("trend-later", "click", () => shift(1));
    on("trend-live", "click", () => this.#show(this.#isLive ? this.#period[1] - 1 : null));
    on("trend-end", "change", ({ target }) => {
      const end = Date.parse(`${target.value}Z`);
      if (end > 0) this.#show(end);
    });
    const line = refusalLine();
    byId("trend-problem").after(line);
    on("trend-csv", "click", (event) => {
      event.preventDefault();
      say(line, "");
      this.#export().catch((error) => say(line, `Not saved: ${explain(error)}`));
    });
    // A redraw would cancel a zoom that is being dragged.
    on("plot", "pointerdown", () => (this.#isDragging = true));
    for (const type of ["pointerup", "pointercancel"]) {
      window.addEventListener(type, () => (this.#isDragging = false));
    }
  }

  get #csvPath() {
    const [from, to] = this.#period.map(iso);
    return this.#loop.path(`history?${new URLSearchParams({ format: "csv", from, to })}`);
  }

  /** A link streams to the disk, but cannot carry a token or tell us that it failed. */
  async #export() {
    const [path, name] = [this.#csvPath, `${this.#loop.name}-history.csv`];
    if (storedToken()) return download(path, name);
    await request("me");
    html("a", { href: address(path), download: name }).click();
  }

  #show(end, lengthMs = this.#lengthMs) {
    this.#end = end == null || end >= this.#now ? null : end;
    this.#lengthMs = this.#isLive ? this.#chosenMs : lengthMs;
    byId("trend-length").value = this.#lengthMs === this.#chosenMs ? this.#chosenMs : "";
    setAttributes(byId("trend-live"), { "aria-pressed": this.#isLive });
    this.#rows.clear();
    this.#draw();
    this.#load();
  }

  async #load(onlyNew = false) {
    try {
      await this.#rows.load(...this.#period, { isLive: this.#isLive, onlyNew });
      setText(byId("trend-problem"), "");
    } catch (error) {
      setText(byId("trend-problem"), `The history cannot be read: ${explain(error)}`);
    }
    this.#draw();
  }

  #noteOn(rows) {
    const { history, hasAllModes } = this.#rows;
    if (history === "loading") return "Loading the history…";
    if (history === "failed") return "";
    if (!rows.some(modeOf)) return "No data: nothing was recorded in this period.";
    return hasAllModes ? "" : "Too many changes of mode to draw them all. Choose a shorter period.";
  }

  async #draw() {
    const [from, to] = this.#period;
    const [plot, endField] = [byId("plot"), byId("trend-end")];
    byId("trend-csv").href = address(this.#csvPath);
    if (document.activeElement !== endField) endField.value = iso(to).slice(0, 19);
    const rows = this.#rows.between(from, to, this.#isLive);
    setText(byId("trend-note"), this.#plotly ? this.#noteOn(rows) : "");
    if (!this.#plotly || this.#isDragging || (document.hidden && plot.data)) return;
    const names = this.#pens.filter(({ checked }) => checked).map(({ value }) => value);
    const { data, layout } = trendFigure(
      this.#loop,
      names,
      rows,
      from,
      to,
      { width: plot.clientWidth, height: plot.clientHeight, isLive: this.#isLive },
    );
    await this.#plotly.react(plot, data, layout, PLOT_OPTIONS);
  }
}
