// Turns rows into what Plotly draws: one strip for each signal, over one time axis.

import { iso } from "./format.js";
import { shorten, textWidth } from "./lettering.js";
import { asText, GRID, INK, PALE, PAPER, SOFT } from "./plotly.js";
import { modeOf } from "./trend-rows.js";

const PLANNED = "#2b5d8c";
const [PLAN_SHARE, PROGRAM_SHARE] = [0.25, 1]; // of the period, added on its right
const STRIP_GAP = 0.035;
const USUAL_MODES = ["auto", "running"];
const MARGIN = { l: 78, r: 14, t: 20, b: 24 };
const [TITLE_PX, LABEL_PX, LABEL_PADDING_PX] = [12, 11, 6];
const ABOVE_THE_CURVES = { yanchor: "bottom", padding: 2 };

/** Without a zone, since Plotly would show a number in the browser's. */
const plotTime = (at) => iso(at).slice(0, -1);

/** Never so narrow that sensor noise looks like an upset. */
function rangeOf(values, signal, setpoint) {
  const known = values.filter((value) => value != null);
  if (!known.length) return [(setpoint ?? signal).low, (setpoint ?? signal).high];
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const least = setpoint ? 0.2 * (setpoint.high - setpoint.low) : 0.01 * (signal.high - signal.low);
  const half = 0.6 * Math.max(high - low, least);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

function curves(name, rows, isOutput) {
  const column = (prefix) => rows.map((row) => row[`${prefix}.${name}`] ?? null);
  if (isOutput) {
    return [
      { name: `${name} read-back`, y: column("applied"), line: { color: PALE, width: 4 } },
      { name, y: column("out"), line: { color: SOFT, width: 1.5, shape: "hv" } },
    ];
  }
  const good = column("pv").map((value, i) =>
    rows[i][`quality.${name}`] === "good" ? value : null,
  );
  const truth = column("true");
  const reference = truth.some((value) => value != null)
    ? { name: `${name} true`, y: truth, line: { color: PALE, width: 4 } }
    : {
        name: `${name} set-point`,
        y: column("sp"),
        line: { color: SOFT, width: 1.2, dash: "5px,3px", shape: "hv" },
      };
  return [reference, { name, y: good, line: { color: INK, width: 1.8 } }];
}

/** A course that is to come, up to `until`. Plant time is turned into the wall's. */
function futureCurves(state, course, name, line, until) {
  if (!course) return [];
  const now = Date.parse(state.utc);
  const times = course.time_s.map((time) => now + (1000 * (time - state.time_s)) / state.speed);
  const shown = times.filter((at, i) => !i || times[i - 1] < until);
  return [{ name, x: shown.map(plotTime), y: course.values.slice(0, shown.length), line }];
}

/** What the law expects of a signal, and where a program will take its set-point. */
function plannedCurves(state, name, isOutput, until) {
  const planned = state.plan?.[isOutput ? "outputs" : "measurements"][name];
  const dotted = { color: PLANNED, width: 1.8, dash: "2px,2px", shape: isOutput ? "hv" : "linear" };
  const dashed = { color: PLANNED, width: 1.5, dash: "5px,3px" };
  return [
    ...futureCurves(state, planned, `${name} planned`, dotted, until),
    ...futureCurves(state, state.program?.ahead[name], `${name} programmed`, dashed, until),
  ];
}

/** What the trend has to show of the future, in words, and in which share of the period. */
function futureOf({ plan, program }) {
  if (!Object.keys(program?.ahead ?? {}).length) return plan && ["plan", PLAN_SHARE];
  const words = program.state === "waiting" ? "program, once it goes on" : "program";
  return [plan ? `plan and ${words}` : words, PROGRAM_SHARE];
}

/** Sets what is only expected apart from what has happened. */
function futureBand(now, until, text) {
  return {
    type: "rect",
    layer: "below",
    yref: "paper",
    x0: plotTime(now),
    x1: plotTime(until),
    y0: 0,
    y1: 1,
    fillcolor: "rgba(43, 93, 140, 0.07)",
    line: { width: 0 },
    label: {
      text,
      textposition: "top right",
      ...ABOVE_THE_CURVES,
      font: { size: LABEL_PX, color: PLANNED },
    },
  };
}

/** Along a strip: in one line, or in two if the strip is too low for that. */
function stripTitle(name, unit, room) {
  const fits = textWidth(name, TITLE_PX, "bold") + textWidth(`  ${unit}`, TITLE_PX) <= room;
  const [first, second] = [name, unit].map((text) => asText(shorten(text, TITLE_PX, room)));
  return `<b>${first}</b>${fits ? "  " : "<br>"}${second}`;
}

/** A shaded band for each stretch that was not as usual, with its word if that fits. */
function modeBands(rows, pxPerMs) {
  const stretches = [];
  for (const row of rows) {
    const [{ at }, mode, last] = [row, modeOf(row), stretches.at(-1)];
    if (last && (mode || last.mode === "offline")) last.to = at;
    if (!last || last.mode !== mode) stretches.push({ mode, from: at, to: at });
  }
  const shaded = stretches.filter(
    ({ mode, from, to }) => mode && !USUAL_MODES.includes(mode) && to - from > 100,
  );
  const fits = (word, ms) => textWidth(word, LABEL_PX) + LABEL_PADDING_PX <= ms * pxPerMs;
  return shaded.map(({ mode, from, to }) => ({
    type: "rect",
    yref: "paper",
    x0: plotTime(from),
    x1: plotTime(to),
    y0: 0,
    y1: 1,
    fillcolor: "rgba(32, 38, 44, 0.08)",
    line: { color: "#b9bec4", width: 1 }, // or hold and failsafe would be one band
    label: {
      text: fits(mode, to - from) ? asText(mode) : "",
      textposition: "top left",
      ...ABOVE_THE_CURVES,
      font: { size: LABEL_PX, color: SOFT },
    },
  }));
}

export function trendFigure(loop, names, rows, from, end, { width, height, isLive }) {
  const { state } = loop;
  const [future, share] = (isLive && !loop.lost && state.speed > 0 && futureOf(state)) || [null, 0];
  const to = end + share * (end - from);
  const { measurements, outputs, setpoints } = loop.signals;
  const x = rows.map(({ at }) => plotTime(at));
  const axis = {
    gridcolor: GRID,
    zeroline: false,
    showline: true,
    mirror: true,
    linecolor: "#b9bec4",
  };
  const layout = {
    width,
    height,
    margin: { ...MARGIN },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: SOFT },
    paper_bgcolor: "rgba(0, 0, 0, 0)",
    plot_bgcolor: PAPER,
    showlegend: false,
    hovermode: "x unified",
    hoversubplots: "axis",
    shapes: modeBands(rows, (width - MARGIN.l - MARGIN.r) / (to - from)),
    annotations: [],
    xaxis: {
      ...axis,
      type: "date",
      range: [plotTime(from), plotTime(to)],
      anchor: `y${names.length > 1 ? names.length : ""}`,
      mirror: "all",
      tickformat: to - from > 3 * 3600_000 ? "%d %b %H:%M" : "%H:%M:%S",
      hoverformat: "%Y-%m-%d %H:%M:%S UTC",
      nticks: Math.min(Math.floor(width / 90), 7),
    },
  };
  if (future) layout.shapes.push(futureBand(Date.parse(state.utc), to, future));
  const pitch = (1 + STRIP_GAP) / names.length;
  const data = names.flatMap((name, strip) => {
    const signal = outputs[name] ?? measurements[name];
    const suffix = strip ? strip + 1 : "";
    const isOutput = signal === outputs[name];
    const drawn = curves(name, rows, isOutput);
    if (future) drawn.push(...plannedCurves(state, name, isOutput, to));
    const domain = [Math.max(1 - (strip + 1) * pitch + STRIP_GAP, 0), 1 - strip * pitch];
    layout[`yaxis${suffix}`] = {
      ...axis,
      domain,
      range: rangeOf(
        drawn.flatMap(({ y }) => y),
        signal,
        setpoints[name],
      ),
      fixedrange: true,
      nticks: 5,
      exponentformat: "none",
      hoverformat: `.${loop.decimals(name)}f`,
    };
    layout.annotations.push({
      text: stripTitle(name, signal.unit, (pitch - STRIP_GAP) * (height - MARGIN.t - MARGIN.b)),
      textangle: -90,
      font: { size: TITLE_PX, color: INK },
      showarrow: false,
      xref: "paper",
      yref: "paper",
      x: 0,
      xanchor: "left",
      xshift: -MARGIN.l + 2,
      y: (domain[0] + domain[1]) / 2,
      yanchor: "middle",
    });
    for (const { limit } of loop.limitsOf(name)) {
      const ends = { xref: "paper", x0: 0, x1: 1, yref: `y${suffix}`, y0: limit, y1: limit };
      layout.shapes.push({
        type: "line",
        ...ends,
        line: { color: SOFT, width: 1, dash: "1px,3px" },
      });
    }
    return drawn.map((curve) => ({
      x,
      ...curve,
      yaxis: `y${suffix}`,
      mode: "lines",
      connectgaps: false,
    }));
  });
  return { data, layout };
}
