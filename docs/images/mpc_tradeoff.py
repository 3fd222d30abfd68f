"""Draws mpc-tradeoff.png: error against valve travel. Needs matplotlib, of the extra `bench`."""

from pathlib import Path

import matplotlib.pyplot as plt

import reactorloop

SCENARIO = "vdv-isothermal/steps"
SHIPPED = {3: "mpc", 30: "mpc-calm"}
OTHERS = ("fuzzy-lqi", "fuzzy-lqi2", "pi", "pid")
BOUND = 25.7


def point(design):
    result = reactorloop.simulate(SCENARIO, design)
    return result.metric("travel", "d"), result.metric("iae", "cB")


def suppressed(factor):
    settings = {"move_suppression": factor, "horizon_s": 268}
    return reactorloop.synthesize("vdv-isothermal/mpc", synthesis=settings)


curve = {factor: point(SHIPPED.get(factor) or suppressed(factor)) for factor in (1, 3, 10, 30, 100)}
others = {name: point(name) for name in OTHERS}
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(*zip(*curve.values(), strict=True), "o-", label="the law mpc, by move_suppression")
axes.plot(*zip(*others.values(), strict=True), "s", color="dimgray", label="other designs")
axes.axhline(BOUND, color="gray", linestyle=":", label="optimal-control bound")
labels = {f"{n} ({SHIPPED[n]})" if n in SHIPPED else str(n): at for n, at in curve.items()}
for text, at in labels.items():
    axes.annotate(text, at, xytext=(6, 3), textcoords="offset points", color="C0")
for text, at in others.items():
    axes.annotate(text, at, xytext=(-7, -4), textcoords="offset points", ha="right")
axes.set(xlabel="Travel of d (1/min)", ylabel="IAE of cB (mol·s/L)", title=SCENARIO, xlim=(0, 12.5))
axes.margins(y=0.1)
axes.legend(frameon=False)
figure.savefig(Path(__file__).with_name("mpc-tradeoff.png"), dpi=110)
