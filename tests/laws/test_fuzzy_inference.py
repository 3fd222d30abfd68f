"""Both paths of the fuzzy inference, against two other libraries and published tables."""

import itertools
import math

import numpy as np
import pyit2fls
import pytest
import simpful
from pytest import approx  # noqa: PT013

from controller_service.law import LawError
from controller_service.toolbox.fuzzy import Footprint, RuleBase, Sugeno, infer_batch
from reactor_core.errors import BadInputError
from reactor_core.files import parse

SEEDS = range(12)


def random_partition(random, name):
    centres = np.cumsum(random.uniform(0.5, 1, random.integers(2, 4))) - 1
    if random.random() < 0.5:
        return {"name": name, "gaussians": [(random.uniform(0.3, 1), c) for c in centres]}
    feet = random.uniform(0.55, 1.6, (len(centres), 2))
    triangles = [(c - left, c, c + right) for c, (left, right) in zip(centres, feet, strict=True)]
    return {"name": name, "triangles": triangles}


def random_system(seed, type_2):
    """A rule base of one to three inputs and either order, and points in and beyond its span."""
    random = np.random.default_rng(seed)
    inputs = [random_partition(random, name) for name in "xyz"[: 1 + seed % 3]]
    count = math.prod(len(each.get("triangles") or each["gaussians"]) for each in inputs)
    consequents = random.normal(0, 5, (count, 1 + len(inputs) * (seed % 2))).tolist()
    footprint = {"width": random.uniform(0.3, 1), "height": random.uniform(0.3, 1)}
    rules = RuleBase(
        inputs=inputs, consequents=consequents, footprint=footprint if type_2 else None
    )
    return rules, random.uniform(-1, 2, (12, len(inputs))).tolist()


def clamped(rules, point):
    return {p.name: float(np.clip(x, *p.span)) for p, x in zip(rules.inputs, point, strict=True)}


def conclusions(rules, point):
    """The libraries have no clamp, so they are handed each rule's value at the raw inputs."""
    return [row[-1] + float(np.dot(row[:-1], point[: len(row) - 1])) for row in rules.consequents]


def by_simpful(rules, point):
    system = simpful.FuzzySystem(operators=["AND_PRODUCT"], show_banner=False, verbose=False)
    for each in rules.inputs:
        shapes = [simpful.Triangular_MF(*corners) for corners in each.triangles]
        shapes += [simpful.Gaussian_MF(centre, sigma) for sigma, centre in each.gaussians]
        sets = [simpful.FuzzySet(function=f, term=f"s{i}") for i, f in enumerate(shapes)]
        variable = simpful.LinguisticVariable(sets, universe_of_discourse=[-9, 9])
        system.add_linguistic_variable(each.name, variable)
    clauses = [[f"({p.name} IS s{i})" for i in range(len(p.centres))] for p in rules.inputs]
    values = conclusions(rules, point)
    for rule, premises in enumerate(itertools.product(*clauses)):
        system.set_crisp_output_value(f"c{rule}", values[rule])
        system.add_rules([f"IF {' AND '.join(premises)} THEN (out IS c{rule})"])
    for name, value in clamped(rules, point).items():
        system.set_variable(name, value)
    return system.Sugeno_inference(["out"])["out"]


def by_pyit2fls(rules, point):
    footprint = rules.footprint or Footprint(width=1, height=1)
    w, h = footprint.width, footprint.height
    domain, triangle, gaussian = np.linspace(-9, 9, 3), pyit2fls.tri_mf, pyit2fls.gaussian_mf
    system = pyit2fls.IT2TSK(pyit2fls.product_t_norm, pyit2fls.max_s_norm)
    system.add_output_variable("out")
    clauses = []
    for each in rules.inputs:
        system.add_input_variable(each.name)
        shapes = [
            (triangle, [a, b, c, 1], triangle, [b + w * (a - b), b, b + w * (c - b), h])
            for a, b, c in each.triangles
        ]
        shapes += [(gaussian, [c, s, 1], gaussian, [c, w * s, h]) for s, c in each.gaussians]
        clauses.append([(each.name, pyit2fls.IT2FS(domain, *shape)) for shape in shapes])
    no_slopes = {each.name: 0.0 for each in rules.inputs}
    for premises, value in zip(itertools.product(*clauses), conclusions(rules, point), strict=True):
        system.add_rule(list(premises), [("out", no_slopes | {"const": value})])
    return system.evaluate(clamped(rules, point))["out"]


def assert_both_paths(rules, points, expected, tolerance):
    inference = Sugeno(rules)
    assert [inference.infer(point) for point in points] == approx(expected, abs=tolerance)
    assert infer_batch(rules, np.transpose(points)).tolist() == approx(expected, abs=tolerance)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("oracle", "type_2"), [(by_simpful, False), (by_pyit2fls, False), (by_pyit2fls, True)]
)
def test_random_systems_agree_with_other_libraries(oracle, type_2, seed):
    rules, points = random_system(seed, type_2)
    assert_both_paths(rules, points, [oracle(rules, point) for point in points], 1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_each_run_of_a_batch_has_its_own_consequents_and_footprint(seed):
    rules, points = random_system(seed, type_2=False)
    random = np.random.default_rng(seed)
    tables = random.normal(0, 5, (len(points), *np.shape(rules.consequents)))
    widths, heights = random.uniform(0.05, 1, (2, len(points)))
    expected = []
    for point, table, width, height in zip(points, tables, widths, heights, strict=True):
        footprint = Footprint(width=width, height=height)
        own = RuleBase(inputs=rules.inputs, consequents=table.tolist(), footprint=footprint)
        expected.append(Sugeno(own).infer(point))
    outputs = infer_batch(rules, np.transpose(points), tables, (widths, heights))
    assert outputs.tolist() == approx(expected, abs=1e-10)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 7, 10])
def test_type_reduction_finds_the_extremes_over_every_choice_of_weights(seed):
    """With narrow lower sets, where pyit2fls, which stops at a tolerance, is no longer exact."""
    rules, points = random_system(seed, type_2=False)
    rules = rules.model_copy(update={"footprint": Footprint(width=0.15, height=0.5)})
    takes_upper = np.array(list(itertools.product([0, 1], repeat=len(rules.consequents))))

    def weights(point, width, height):
        pairs = zip(rules.inputs, point, strict=True)
        grades = [height * each.memberships([x], width)[0] for each, x in pairs]
        return [math.prod(choice) for choice in itertools.product(*grades)]

    expected = []
    for point in points:
        choices = np.where(takes_upper, weights(point, 1, 1), weights(point, 0.15, 0.5))
        choices = choices[choices.sum(axis=1) > 0]
        means = choices @ conclusions(rules, point) / choices.sum(axis=1)
        expected.append((means.min() + means.max()) / 2)
    assert_both_paths(rules, points, expected, 1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_weights_are_the_shares_of_the_output(seed):
    rules, points = random_system(seed, type_2=False)
    inference = Sugeno(rules)
    for point in points:
        weights, values = inference.weights(point), conclusions(rules, point)
        assert sum(weight for _, weight in weights) == approx(1)
        assert sum(w * values[rule] for rule, w in weights) == approx(inference.infer(point))


# The tables of Vasičkaninová, Bakošová and Mészáros.
SECONDARY = {
    "inputs": [{"name": "e2", "gaussians": [(5.93, -14.79), (5.93, -0.81)]}],
    "consequents": [(-0.029, 0.23), (-0.031, 0.24)],
}
PD = {
    "inputs": [
        {"name": "e", "triangles": [(-0.96, -0.05, 0.86), (-0.01, 0.86, 1.78), (0.87, 1.78, 2.7)]},
        {"name": "d", "triangles": [(-0.59, -0.28, 0.006), (-0.28, 0.02, 0.32)]},
    ],
    "consequents": [
        (121.29, -16.33, 316.04),
        (-22.92, -68.84, 329.37),
        (87.13, -192.30, 201.02),
        (30.52, 128.56, 370.74),
        (103.65, -28.07, 142.95),
        (84.70, -4.02, 178.70),
    ],
}
PID = {
    "inputs": [
        {"name": "e", "gaussians": [(0.82, -0.04), (0.59, 1.83)]},
        {"name": "d", "gaussians": [(0.06, -0.26), (0.05, 0.07)]},
        {"name": "I", "gaussians": [(3.12, 0.17), (3.07, 7.29)]},
    ],
    "consequents": [
        (52.44, -0.41, 132.53, 45.48),
        (25.95, 11.54, 31.96, 52.56),
        (27.66, -0.40, 0.18, 330.32),
        (-2.44, 0.07, 0.15, 330.53),
        (129.66, 91.08, 21.09, 111.06),
        (141.61, -18.23, 6.13, 66.79),
        (144.14, -2.60, 11.26, 85.82),
        (13.47, -2.26, 50.51, 16.70),
    ],
}


@pytest.mark.parametrize(
    ("table", "point", "type_1", "type_2"),
    [
        (SECONDARY, (-15,), 0.667339, 0.666426),
        (SECONDARY, (-8,), 0.474483, 0.474363),
        (SECONDARY, (-1,), 0.270247, 0.270537),
        (SECONDARY, (4,), 0.115883, 0.115929),
        (PD, (0, 0), 329.532767, 329.457766),
        (PD, (0.5, -0.2), 329.297289, 324.465313),
        (PD, (1.5, -0.1), 328.476950, 325.422279),
        (PD, (1.78, 0.02), 329.385600, 329.385600),
        (PD, (2.15, 0.5), 358.795000, 358.795000),
        (PID, (0, 0, 7), 331.753835, 331.748287),
        (PID, (0.5, -0.1, 5), 351.757772, 427.810413),
        (PID, (1, -0.25, 4), 337.906271, 348.194438),
        (PID, (1.8, 0, 0.2), 331.878368, 332.109554),
        (PID, (0, -0.2, 0), 46.229058, 46.029983),
    ],
)
def test_points_of_the_published_tables(table, point, type_1, type_2):
    assert_both_paths(RuleBase(**table), [point], [type_1], 1e-5)
    for width, expected in ((0.8, type_2), (1, type_1)):
        rules = RuleBase(**table, footprint={"width": width, "height": 1})
        assert_both_paths(rules, [point], [expected], 1e-5)


@pytest.mark.parametrize("footprint", [None, {"width": 0.8, "height": 0.9}])
@pytest.mark.parametrize("table", [PD, PD | {"consequents": [(1,)] * 6}])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_an_input_that_is_not_finite_gets_no_answer(table, footprint, bad):
    rules = RuleBase(**table, footprint=footprint)
    for evaluate in (Sugeno(rules).infer, Sugeno(rules).weights):
        with pytest.raises(LawError, match=f"not finite: e = 0, d = {bad}"):
            evaluate((0, bad))
    assert np.isnan(infer_batch(rules, [[0, 0], [bad, 0]])).tolist() == [True, False]


def test_an_output_that_overflows_gets_no_answer():
    with pytest.raises(LawError, match="output is not finite"):
        Sugeno(RuleBase(**PD)).infer((1e308, 0))
    assert np.isnan(infer_batch(RuleBase(**PD), [[1e308], [0]])).all()


def one_input(**sets):
    return {"inputs": [{"name": "x", **sets}], "consequents": [(1,), (2,)]}


def test_no_rule_firing_is_reported_even_if_the_check_at_load_was_skipped():
    sound = RuleBase(**one_input(triangles=[(-1, 0, 3), (0, 3, 4)]))
    apart = sound.inputs[0].model_copy(update={"triangles": ((-1, 0, 1), (2, 3, 4))})
    rules = sound.model_copy(update={"inputs": (apart,)})
    with pytest.raises(LawError, match=r"no rule fires at x = 1\.5"):
        Sugeno(rules).infer([1.5])
    assert np.isnan(infer_batch(rules, [[1.5, 0.5]])).tolist() == [True, False]


def test_where_no_lower_set_fires_the_output_is_midway_between_the_conclusions():
    table = one_input(triangles=[(-1, 0, 1), (0, 1, 2)])
    rules = RuleBase(**table, footprint={"width": 0.1, "height": 1})
    assert_both_paths(rules, [[0.2]], [1.5], 1e-15)


FAINT = {"name": "x", "gaussians": [(0.08, 0), (0.08, 1)]}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (one_input(triangles=[(-1, 0, 1), (2, 3, 4)]), r"no rule fires near x = 1\.5"),
        (one_input(triangles=[(-1, 0, 1), (1, 3, 4)]), "no rule fires near x = 1;"),
        (one_input(gaussians=[(0.01, 0), (0.01, 1)]), r"no rule fires near x = 0\.5"),
        ({"inputs": [FAINT, FAINT], "consequents": [(1,)] * 4}, "no rule fires"),
        (one_input(triangles=[(0, 0, 1), (0, 1, 2)]), r"triangles\[1\]: a triangle is"),
        (one_input(gaussians=[(0, 0), (1, 1)]), "greater than 0"),
        (one_input(gaussians=[(1, 0)], triangles=[(0, 1, 2)]), "either triangles or gaussians"),
        (PD | {"consequents": PD["consequents"][1:]}, "needs 6 rows"),
        (PD | {"consequents": [(1, 2)] * 6}, "every row needs 1 number, or every row 3"),
        (PD | {"footprint": {"width": 1.2, "height": 1}}, "footprint.width"),
    ],
)
def test_a_faulty_rule_base_is_refused_at_load(table, message):
    with pytest.raises(BadInputError, match=message):
        parse(RuleBase, table)
