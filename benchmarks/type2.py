"""Interval type-2 inference over 8 first-order rules (three inputs), against pyit2fls."""

import itertools
from collections.abc import Sequence

import numpy as np
import pyit2fls

from benchmarks.figures import Figure
from benchmarks.inference import compare
from controller_service.toolbox.fuzzy import Footprint, RuleBase

INPUTS = ("x", "y", "z")
GAUSSIANS = [(0.8, -1.0), (0.8, 1.0)]
FOOTPRINT = Footprint(width=0.7, height=0.8)


def run(quick: bool) -> list[Figure]:
    consequents = np.random.default_rng(1).normal(size=(8, 4)).tolist()
    rules = RuleBase(
        inputs=[{"name": name, "gaussians": GAUSSIANS} for name in INPUTS],
        consequents=consequents,
        footprint=FOOTPRINT,
    )
    domain, bell = np.linspace(-1, 1, 3), pyit2fls.gaussian_mf
    sets = [
        pyit2fls.IT2FS(domain, bell, [c, s, 1], bell, [c, FOOTPRINT.width * s, FOOTPRINT.height])
        for s, c in GAUSSIANS
    ]
    system = pyit2fls.IT2TSK(pyit2fls.product_t_norm, pyit2fls.max_s_norm)
    system.add_output_variable("out")
    for name in INPUTS:
        system.add_input_variable(name)
    for chosen, row in zip(itertools.product(sets, repeat=3), consequents, strict=True):
        conclusion = dict(zip((*INPUTS, "const"), row, strict=True))
        system.add_rule(list(zip(INPUTS, chosen, strict=True)), [("out", conclusion)])

    def theirs(point: Sequence[float]) -> float:
        return system.evaluate(dict(zip(INPUTS, point, strict=True)))["out"]

    return compare(rules, "pyit2fls", theirs, 5, quick)
