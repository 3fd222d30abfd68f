"""Type-1 Sugeno inference over 25 rules (two inputs, five triangles each), against simpful."""

import contextlib
import itertools
from collections.abc import Sequence

import numpy as np
import simpful

from benchmarks.figures import Figure
from benchmarks.inference import compare
from controller_service.toolbox.fuzzy import RuleBase

INPUTS = ("x", "y")
TRIANGLES = [(apex - 0.5, apex, apex + 0.5) for apex in (-1, -0.5, 0, 0.5, 1)]


def run(quick: bool) -> list[Figure]:
    constants = np.random.default_rng(1).normal(size=25).tolist()
    rules = RuleBase(
        inputs=[{"name": name, "triangles": TRIANGLES} for name in INPUTS],
        consequents=[[constant] for constant in constants],
    )
    system = simpful.FuzzySystem(operators=["AND_PRODUCT"], show_banner=False, verbose=False)
    for name in INPUTS:
        sets = [simpful.TriangleFuzzySet(*each, f"s{i}") for i, each in enumerate(TRIANGLES)]
        system.add_linguistic_variable(name, simpful.LinguisticVariable(sets, None, [-1, 1]))
    for rule, (i, j) in enumerate(itertools.product(range(len(TRIANGLES)), repeat=2)):
        with contextlib.redirect_stdout(None):  # it announces the type of the model
            system.set_crisp_output_value(f"c{rule}", constants[rule])
        system.add_rules([f"IF (x IS s{i}) AND (y IS s{j}) THEN (out IS c{rule})"])

    def theirs(point: Sequence[float]) -> float:
        for name, value in zip(INPUTS, point, strict=True):
            system.set_variable(name, value)
        return system.Sugeno_inference(["out"])["out"]

    return compare(rules, "simpful", theirs, 50, quick)
