// The Tuning panel: the gains of the active PID, and the autotune that proposes others.

import { download, explain, getJson } from "./api.js";
import { permit, refusalLine, say, send, typedNumber } from "./commands.js";
import { byId, html, setText, whenChanged } from "./dom.js";
import { brief, counted, inWords } from "./format.js";
import { leaveTouchToScrolling, loadPlotly, PLOT_OPTIONS } from "./plotly.js";
import { experimentFigure, responseFigure } from "./tuning-figures.js";

const POLL_MS = 1000;
const GAINS = ["kp", "ti_s", "td_s", "setpoint_weight", "filter_s", "deadband"];
const NO_INTEGRAL = "none";

const field = (attributes) => html("input", { autocomplete: "off", ...attributes });
const options = (entries) => entries.map(([value, text]) => html("option", { value }, text));
const choice = (...entries) => html("select", {}, ...options(entries));
const labelled = (text, control) => html("label", {}, html("span", { class: "note" }, text), control);
const shown = (gain) => (gain === null ? NO_INTEGRAL : gain === undefined ? "" : brief(gain));
const activeDesign = ({ designs, state }) => designs.find(({ name }) => name === state.design);

/** The new values are typed, or proposed, beside those in effect, which no update mixes them with. */
function gainsForm(loop, measurement, changed) {
  const rows = GAINS.map((key) => ({
    key,
    cells: [html("td"), html("td", { class: "value" })],
    input: field({ "aria-label": `New ${key}` }),
  }));
  const head = ["Gain", "File", "In effect", "New"].map((text) => html("th", {}, text));
  const table = html(
    "table",
    {},
    html("tr", {}, ...head),
    ...rows.map(({ key, cells, input }) =>
      html("tr", {}, html("th", { scope: "row" }, key), ...cells, html("td", {}, input)),
    ),
  );
  const plain = (text, title) => html("button", { type: "button", "aria-description": title }, text);
  const apply = html("button", {}, "Apply");
  const use = plain("Use proposal", "Copy the autotune's gains into the fields");
  const revert = plain("Revert", "Return to the gains of the design's file");
  const save = plain("Download", "Save the design with the gains in effect");
  const [line, differs] = [refusalLine(), html("p", { class: "caution" })];
  const buttons = html("div", { class: "entry" }, use, apply, revert, save);
  const node = html("form", { class: "block" }, table, buttons, line, differs);

  node.addEventListener("submit", async (event) => {
    event.preventDefault();
    const gains = {};
    for (const { key, input } of rows.filter(({ input }) => input.value.trim())) {
      const isOff = key === "ti_s" && input.value.trim() === NO_INTEGRAL;
      gains[key] = isOff ? null : typedNumber(line, input, key);
      if (gains[key] == null && !isOff) return;
    }
    if (await send(line, "PUT", loop.path("tuning"), { [measurement.value]: gains })) node.reset();
    changed();
  });
  revert.addEventListener("click", () => send(line, "DELETE", loop.path("tuning")).then(changed));
  save.addEventListener("click", () =>
    download(loop.path("tuning/design"), `${loop.state.design}-tuned.json`).catch((error) =>
      say(line, `Not saved: ${explain(error)}`),
    ),
  );

  let proposed = null;
  const fill = (gains) => {
    for (const { key, input } of rows) input.value = shown(gains?.[key]);
  };
  use.addEventListener("click", () => fill(proposed));
  // Gains that were meant for one loop or design must not be applied to another.
  const clear = whenChanged(() => fill(null));
  function update(run) {
    const [design, name] = [activeDesign(loop), measurement.value];
    const isTunable = Boolean(design?.tuning[name]);
    for (const { key, cells } of rows) {
      setText(cells[0], shown(design?.file_tuning[name]?.[key]));
      setText(cells[1], shown(design?.tuning[name]?.[key]));
    }
    clear(loop.state.design, name);
    proposed = run.design === loop.state.design ? run.tuning?.[name] : null;
    use.hidden = !proposed;
    permit(apply, loop, "engineer", isTunable && rows.some(({ input }) => input.value.trim()));
    permit(revert, loop, "engineer", loop.state.differs_from_file);
    permit(save, loop, "viewer", isTunable);
    setText(differs, loop.state.differs_from_file ? "The gains differ from the file's." : "");
  }
  return { node, update };
}

function progress({ state, reason, legs, model, request }) {
  if (state === "idle") return "In manual, a relay moves the output and a model is fitted.";
  if (state === "running") return `Running: ${counted(legs, "leg")} so far.`;
  if (state !== "done") return `${inWords(state)}: ${reason}.`;
  const [{ gain, time_constant_s, delay_s, integrating }] = model.paths;
  const [k, lag, delay] = [gain, time_constant_s, delay_s].map((value) => brief(value, 3));
  const fitted = `gain ${k}${integrating ? " per s" : ""}, lags ${lag} s, dead time ${delay} s`;
  return `Done: ${fitted}, from ${request.output} to ${request.measurement}.`;
}

function autotuneForm(loop, measurement, changed) {
  const texts = {
    output: choice(...Object.keys(loop.signals.outputs).map((name) => [name, name])),
    form: choice(["pi", "PI"], ["pid", "PID"]),
  };
  const numbers = {
    direction: choice([1, "raises it"], [-1, "lowers it"]),
    amplitude: field(),
    band: field(),
    leg_limit_s: field(),
    ms: field({ value: "1.6" }),
  };
  const [start, abort] = [html("button", {}, "Start"), html("button", { type: "button" }, "Abort")];
  const [line, status] = [refusalLine(), html("p", { id: "autotune-state" })];
  const fields = html(
    "div",
    { class: "fields" },
    labelled("Output", texts.output),
    labelled("More output", numbers.direction),
    labelled("Amplitude", numbers.amplitude),
    labelled("Band", numbers.band),
    labelled("Leg limit, s", numbers.leg_limit_s),
    labelled("Form", texts.form),
    labelled("Ms", numbers.ms),
    html("div", { class: "entry" }, start, abort),
  );
  const node = html("form", { class: "block", "aria-label": "Autotune" }, fields, line, status);

  node.addEventListener("submit", (event) => {
    event.preventDefault();
    const body = { measurement: measurement.value, output: texts.output.value };
    for (const [key, input] of Object.entries(numbers)) {
      body[key] = typedNumber(line, input, input.previousSibling.textContent);
      if (body[key] == null) return;
    }
    send(line, "POST", loop.path("autotune"), { ...body, form: texts.form.value }).then(changed);
  });
  abort.addEventListener("click", () => send(line, "DELETE", loop.path("autotune")).then(changed));

  function update(run) {
    permit(start, loop, "engineer", run.state !== "running" && loop.state.mode === "manual");
    permit(abort, loop, "operator", run.state === "running");
    setText(status, loop.lost ? "Unknown." : progress(run));
  }
  return { node, update };
}

function plot(id, title) {
  const [frame, caption] = [html("div", { id, role: "img", "aria-label": title }), html("p")];
  const node = html("div", { class: "block plot" }, html("h3", {}, title), frame, caption);
  leaveTouchToScrolling(frame);
  const draw = whenChanged(async (figure) => (await loadPlotly()).react(frame, { ...figure, config: PLOT_OPTIONS }));
  return { node, frame, caption, draw };
}

function robustness({ forecasts, request }) {
  const each = Object.entries(forecasts).map(
    ([name, { stable, ms }]) => `${name} ${stable ? ms.toFixed(2) : "unstable"}`,
  );
  return `Ms on the fitted model of ${request.measurement}: ${each.join(", ")}.`;
}

export function tuningPanel(loop) {
  const panel = byId("tuning");
  const measurement = byId("tuned-measurement");
  let run = { state: "idle" };
  let isFetching = false;

  // A failure here is the stream's to report, and the next round tries again.
  async function poll() {
    if (isFetching || loop.lost || document.hidden) return;
    isFetching = true;
    run = await getJson(loop.path("autotune")).catch(() => run);
    isFetching = false;
    draw();
  }
  const changed = () => loop.describeDesign().then(poll, () => {});
  const forms = [gainsForm, autotuneForm].map((build) => build(loop, measurement, changed));
  const experiment = plot("experiment-plot", "Experiment and fit");
  const responses = plot("response-plot", "Predicted responses");
  byId("tuning-parts").append(...[...forms, experiment, responses].map(({ node }) => node));
  setInterval(() => panel.hidden || poll(), POLL_MS);

  function draw() {
    experiment.node.hidden = !run.trend?.time_s;
    responses.node.hidden = !run.forecasts?.proposed;
    if (!experiment.node.hidden) {
      experiment.draw(experimentFigure(run, loop.signals, experiment.frame));
    }
    if (!responses.node.hidden) {
      responses.draw(responseFigure(run, responses.frame));
      setText(responses.caption, robustness(run));
    }
  }

  const list = whenChanged((names) => {
    if (names.length) measurement.replaceChildren(...options(names.map((name) => [name, name])));
  });
  return () => {
    const names = Object.keys(activeDesign(loop)?.tuning ?? {});
    panel.hidden = names.length === 0;
    list(names);
    for (const { update } of forms) update(run);
  };
}
