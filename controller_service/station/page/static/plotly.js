// What all plots of the page share.

import { html } from "./dom.js";

export const [INK, SOFT, PALE, GRID, PAPER] = ["#20262c", "#59626b", "#b4bac1", "#dcdfe2", "#f7f8f9"];
export const PLOT_OPTIONS = { displayModeBar: false, doubleClick: false, showTips: false };

let loading;

/** It is large, so the rest of the page does not wait for it. */
export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const script = html("script", { src: "page/plotly.min.js" });
    script.addEventListener("load", () => resolve(window.Plotly));
    script.addEventListener("error", (error) => {
      loading = null;
      reject(error);
    });
    document.head.append(script);
  });
  return loading;
}

/** Plotly would take a finger that scrolls the page for one that drags a zoom. */
export function leaveTouchToScrolling(plot) {
  plot.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true });
}

/** Plotly reads tags in its labels. */
export const asText = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
