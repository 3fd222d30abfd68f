// The two plots of the Tuning panel: the experiment with its fit, and the predicted responses.

import { asText, GRID, INK, PALE, PAPER, SOFT } from "./plotly.js";

const PROPOSED = "#1d5fa8";
const AXIS = { gridcolor: GRID, zeroline: false, showline: true, linecolor: PALE, fixedrange: true };

function twoStrips(data, upper, lower, { clientWidth: width, clientHeight: height }) {
  const strip = (title, domain) => ({
    ...AXIS,
    domain,
    title: { text: asText(title), standoff: 6, font: { size: 11 } },
    automargin: true,
    nticks: 5,
  });
  const layout = {
    width,
    height,
    margin: { l: 56, r: 8, t: 26, b: 36 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: SOFT },
    paper_bgcolor: "rgba(0, 0, 0, 0)",
    plot_bgcolor: PAPER,
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { ...AXIS, anchor: "y2", title: { text: "seconds", standoff: 4, font: { size: 11 } } },
    yaxis: strip(upper, [0.46, 1]),
    yaxis2: strip(lower, [0, 0.4]),
  };
  return { data: data.map((curve) => ({ ...curve, mode: "lines" })), layout };
}

export function experimentFigure({ request, trend, fit }, signals, frame) {
  const since = (times = []) => times.map((time) => time - trend.time_s[0]);
  const titled = (name, { unit }) => (unit ? `${name}, ${unit}` : name);
  const x = since(trend.time_s);
  const curves = [
    { name: "measured", x, y: trend.measurement, line: { color: SOFT, width: 1 } },
    { name: "fit", x: since(fit.time_s), y: fit.measurement, line: { color: PROPOSED, width: 2 } },
    {
      name: "output",
      x,
      y: trend.output,
      yaxis: "y2",
      showlegend: false,
      line: { color: INK, width: 1.5, shape: "hv" },
    },
  ];
  return twoStrips(
    curves.filter(({ y }) => y),
    titled(request.measurement, signals.measurements[request.measurement]),
    titled(request.output, signals.outputs[request.output]),
    frame,
  );
}

export function responseFigure({ forecasts }, frame) {
  const lines = {
    present: { color: INK, width: 1.5, dash: "5px,3px" },
    proposed: { color: PROPOSED, width: 2 },
  };
  const stable = Object.entries(forecasts).filter(([, { stable }]) => stable);
  const curves = stable.reverse().flatMap(([name, { time_s: x, setpoint, load }]) => [
    { name, x, y: setpoint, line: lines[name], legendgroup: name },
    { name, x, y: load, line: lines[name], legendgroup: name, yaxis: "y2", showlegend: false },
  ]);
  const figure = twoStrips(curves, "set-point step of 1", "load step of 1", frame);
  // Sluggish present gains would squeeze the proposal into a corner.
  const [longest, proposed] = [stable.map(([, each]) => each.time_s.at(-1)), forecasts.proposed];
  const end = Math.min(Math.max(...longest), 3 * (proposed.time_s.at(-1) ?? Infinity));
  figure.layout.xaxis.range = [0, end];
  return figure;
}
