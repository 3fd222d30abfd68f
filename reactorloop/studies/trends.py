"""A figure of panels on one time axis, one for each signal, under a strip of modes and events."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reactor_core.numerics import Array, rounded
from reactor_core.signals import Signal
from reactorloop.studies.page import Figure
from reactorloop.studies.thinning import Band, rows_to_draw

# Okabe and Ito's colours, which colour-blind readers can tell apart, and three more.
PALETTE = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#6a3d9a", "#8c564b", "#7f8c1f"),
)
INK, MUTED, ALARM = "#1c2530", "#8a96a3", "#c62f1c"
AXIS = {"gridcolor": "#edf0f3", "linecolor": "#c8d0d9", "zeroline": False, "automargin": True}
LAYOUT = {
    "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
    "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
    "margin": {"l": 70, "r": 10, "t": 40, "b": 45},
}
MOST_EVENTS = 200

_MODE_COLOURS = {
    "auto": "#cfe3d6",
    "manual": "#7fb2dd",
    "hold": "#f0bd4f",
    "failsafe": ALARM,
    "tracking": "#9a7fc4",
}
_MOST_EVENT_LINES = 40
_FLAT = 1e-9
"""In spans of a signal."""
_LANE_PX, _GAP_PX, _PANEL_PX, _MAIN_PANEL_PX = 18, 30, 130, 230


class Pen(NamedTuple):
    """How a line is drawn. Lines with the same label share an entry in the legend."""

    label: str
    colour: str
    width: float = 1.6
    dash: str = "solid"


class Mark(NamedTuple):
    time_s: float
    text: str
    is_fault: bool


def plain(text: str) -> str:
    """Plotly reads tags in its labels."""
    return escape(text, quote=False)


def numbers(values: Array, digits: int = 8) -> list[float | None]:
    return [rounded(v, digits) if math.isfinite(v) else None for v in values.tolist()]


class Trends:
    def __init__(
        self, signals: Sequence[Signal], main: Iterable[str], span_s: Sequence[float]
    ) -> None:
        """The `main` signals get taller panels."""
        self._signals = signals
        self._main = set(main)
        self._time_axis = AXIS | {"title": {"text": "time (s)"}, "range": list(span_s)}
        self._axes = {signal.name: f"y{number}" for number, signal in enumerate(signals, 2)}
        self._data: list[dict[str, Any]] = []
        self._extremes: dict[str, list[float]] = {signal.name: [] for signal in signals}
        self._lanes: list[str] = []
        self._marks: Sequence[Mark] = ()

    def shows(self, signal: str) -> bool:
        return signal in self._axes

    def line(self, signal: str, time_s: Array, values: Array, pen: Pen, held: bool = False) -> None:
        """A `held` value stays as it is from one sample to the next."""
        rows = rows_to_draw(values)
        self._note_extremes(signal, values)
        shape = "hv" if held else "linear"
        line = {"color": pen.colour, "width": pen.width, "dash": pen.dash, "shape": shape}
        x, y = numbers(time_s[rows], 10), numbers(values[rows])
        self._add(pen.label, x=x, y=y, yaxis=self._axes[signal], line=line, yhoverformat=".6~g")

    def band(self, signal: str, band: Band, label: str) -> None:
        x = numbers(band.time_s, 10)
        self._note_extremes(signal, np.concatenate([band.low, band.high]))
        edge = {"width": 1, "color": "#b5d3e8", "shape": "hv"}
        common = {"x": x, "yaxis": self._axes[signal], "line": edge, "yhoverformat": ".6~g"}
        self._add(label, y=numbers(band.low), showlegend=False, **common)
        self._add(label, y=numbers(band.high), fill="tonexty", fillcolor="#d3e6f3", **common)

    def modes(self, lane: str, time_s: Array, modes: NDArray[np.str_], end_s: float) -> None:
        starts = np.flatnonzero(np.concatenate([[True], modes[1:] != modes[:-1]]))
        edges_s = np.append(time_s[starts], end_s)
        self._lanes.append(lane)
        for mode in dict.fromkeys(modes[starts].tolist()):
            own = modes[starts] == mode
            colour = _MODE_COLOURS.get(mode, MUTED)
            # The outline keeps a period of one sample visible in a long run.
            outline = {"color": colour, "width": 0 if mode == "auto" else 1}
            self._add(
                mode,
                type="bar",
                orientation="h",
                base=numbers(edges_s[:-1][own], 10),
                x=numbers(np.diff(edges_s)[own]),
                y=[len(self._lanes)] * int(own.sum()),
                width=0.75,
                marker={"color": colour, "line": outline},
                hoverinfo="skip",
                legendrank=2000,
            )

    def events(self, marks: Sequence[Mark]) -> None:
        self._marks = marks[:MOST_EVENTS]

    def figure(self) -> Figure:
        lanes = ["events", *self._lanes] if self._marks else self._lanes
        heights = [_MAIN_PANEL_PX if s.name in self._main else _PANEL_PX for s in self._signals]
        strip_px = _LANE_PX * len(lanes)
        total_px = strip_px + sum(heights) + _GAP_PX * len(heights)
        first_lane = 0 if self._marks else 1
        layout: dict[str, Any] = LAYOUT | {
            "height": total_px + 100,
            "barmode": "overlay",
            "hovermode": "x unified",
            "shapes": self._event_lines(),
            "annotations": [],
            "xaxis": self._time_axis | {"anchor": f"y{len(heights) + 1}"},
            "yaxis": {
                "domain": [1 - strip_px / total_px, 1],
                "range": [len(self._lanes) + 0.5, first_lane - 0.5],
                "tickvals": list(range(first_lane, len(self._lanes) + 1)),
                "ticktext": [f"{plain(lane)} " for lane in lanes],
                "fixedrange": True,
                "showgrid": False,
                "zeroline": False,
                "automargin": True,
            },
        }
        top_px = total_px - strip_px - _GAP_PX
        for number, (signal, height) in enumerate(zip(self._signals, heights, strict=True), 2):
            domain = [(top_px - height) / total_px, top_px / total_px]
            layout[f"yaxis{number}"] = AXIS | {"domain": domain, "exponentformat": "e"}
            layout[f"yaxis{number}"] |= self._range_if_flat(signal)
            layout["annotations"].append(_heading(signal, domain[1]))
            top_px -= height + _GAP_PX
        return {"data": [*self._data, *self._event_markers()], "layout": layout}

    def _note_extremes(self, signal: str, values: Array) -> None:
        if (known := values[np.isfinite(values)]).size:
            self._extremes[signal] += [float(known.min()), float(known.max())]

    def _range_if_flat(self, signal: Signal) -> dict[str, list[float]]:
        """Plotly would give a constant ±1, whatever its unit."""
        extremes = self._extremes[signal.name]
        if not extremes or max(extremes) - min(extremes) > _FLAT * signal.span:
            return {}
        return {"range": [extremes[0] + side * signal.span / 20 for side in (-1, 1)]}

    def _add(self, label: str, **trace: Any) -> None:
        name = plain(label)
        is_first = not any(other["name"] == name and other["showlegend"] for other in self._data)
        defaults = {"name": name, "legendgroup": name, "showlegend": is_first, "mode": "lines"}
        self._data.append(defaults | trace)

    def _event_markers(self) -> list[dict[str, Any]]:
        colours = [ALARM if mark.is_fault else INK for mark in self._marks]
        markers = {
            "x": [mark.time_s for mark in self._marks],
            "y": [0] * len(self._marks),
            "text": [plain(mark.text) for mark in self._marks],
            "marker": {"symbol": "triangle-down", "size": 10, "color": colours},
            "mode": "markers",
            "hoverinfo": "text",
            "showlegend": False,
            "cliponaxis": False,
        }
        return [markers] if self._marks else []

    def _event_lines(self) -> list[dict[str, Any]]:
        return [
            {
                "type": "line",
                "yref": "paper",
                "y0": 0,
                "y1": 1,
                "x0": mark.time_s,
                "x1": mark.time_s,
                "opacity": 0.6,
                "line": {"color": ALARM if mark.is_fault else MUTED, "width": 1, "dash": "dot"},
            }
            for mark in (self._marks if len(self._marks) <= _MOST_EVENT_LINES else ())
        ]


def _heading(signal: Signal, top: float) -> Mapping[str, Any]:
    unit = f" ({signal.unit})" if signal.unit else ""
    return {
        "text": f"<b>{signal.name}</b>{plain(unit)}  {plain(signal.description)}",
        "xref": "paper",
        "yref": "paper",
        "x": 0,
        "y": top,
        "xanchor": "left",
        "yanchor": "bottom",
        "showarrow": False,
        "bgcolor": "#fff",
    }
