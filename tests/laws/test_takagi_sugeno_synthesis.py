"""Synthesis for a plant of the user's own, and the problems that it refuses."""

from pathlib import Path

import cvxpy
import numpy as np
import pytest

from controller_service.design import Specification
from controller_service.designs.synthesis import synthesize
from controller_service.law import Sample
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import load_toml

DESIGNS = Path(__file__).parents[2] / "configs/vdv-isothermal/designs"

TANK = """
import numpy as np
from reactor_core.plant import Plant
from reactor_core.signals import Signal

class Tank(Plant):
    states = (Signal("c", "", 0, 4, 1),)
    inputs = (Signal("q", "", 0, 10, 1),)
    measurements = (Signal("y", "", 0, 8, 2),)
    order: float = 2
    sensor_order: float = 1
    leak: float = 0

    def rhs(self, x, u):
        return u - x * np.abs(x) ** (self.order - 1) - self.leak

    def outputs(self, x):
        return 2 * x**self.sensor_order
"""
TANK_FORMS = {
    "guaranteed_cost": {
        "premises": [{"name": "c", "range": [0.5, 2]}],
        "weights": [1, 1],
        "observer_weights": [1],
    },
    "sector": {
        "premises": [{"name": "A[c,c]", "range": [-2, -0.5]}],
        "decay_rate": 1,
        "observer_decay_rate": 2,
    },
}


def tank(folder, form, **parameters):
    (folder / "tank.py").write_text(TANK)
    specification = Specification(
        law="takagi_sugeno",
        sample_time_s=0.05,
        model="tank:Tank",
        parameters=parameters,
        setpoints={"y": (1.5, 3.0)},
        outputs={"q": (0.0, 10.0)},
        synthesis={"form": form, "integrators": 1, **TANK_FORMS[form]},
    )
    return synthesize(specification, folder).law


def reactor(name, **changes):
    specification = load_toml(Specification, DESIGNS / f"{name}.toml")
    settings = specification.synthesis | changes
    return synthesize(specification.model_copy(update={"synthesis": settings}))


def box(**ranges):
    return [{"name": name, "range": ends} for name, ends in ranges.items()]


@pytest.mark.parametrize("form", TANK_FORMS)
def test_another_plant_reaches_its_setpoint_despite_a_model_error(tmp_path, form):
    law = tank(tmp_path, form)
    plant, x, outputs = law.model.with_parameters({"leak": 0.3}), np.ones(1), {"q": 1.0}
    estimate, state = law.observer.start({"y": 2.0}, outputs, None), None
    for _ in range(600):
        x = plant.advance(x, np.array([outputs["q"]]), 0.05)
        measured = {"y": 2 * x[0]}
        estimate = law.observer.step(estimate, measured, outputs, 0.05)
        sample = Sample({"y": 3.0}, measured, law.observer.estimates(estimate), outputs, {})
        state, outputs = law.step(state or law.start(sample), sample)
    assert measured["y"] == pytest.approx(3, abs=1e-4)


def test_a_premise_need_not_be_linear_in_the_state(tmp_path):
    rules = tank(tmp_path, "sector", order=3).rules
    x, u = np.array([1.2]), np.array([1.5])
    blended = np.tensordot(rules.schedule.weights([*x, *u]), rules.corners, 1)
    assert blended @ [*x, *u] == pytest.approx(rules.model.rhs(x, u))


@pytest.mark.parametrize(
    ("form", "parameters", "reason"),
    [
        ("guaranteed_cost", {"order": 3}, "differ from the model's equation for c"),
        ("guaranteed_cost", {"sensor_order": 2}, "y is not linear"),
        ("sector", {"leak": 0.1}, "the box leaves out the steady state .*; widen its range"),
    ],
)
def test_a_plant_that_the_rules_cannot_reproduce_is_refused(tmp_path, form, parameters, reason):
    with pytest.raises(CheckFailedError, match=reason):
        tank(tmp_path, form, **parameters)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"weights": [1, 1, 100]}, "LMIs of the feedback are infeasible"),
        ({"premises": box(cA=[1.9, 4.5], cB=[0.85, 1.28], d=[0.1, 1.3])}, "are infeasible"),
        ({"weights": [0.1, 0.1, 80]}, "P does not certify the feedback"),
        ({"premises": box(cA=[1.9, 3.7], cB=[0.85, 1.28])}, "differ from the model"),
        ({"premises": []}, "differ from the model"),
        ({"premises": box(cA=[5, 6])}, "the box leaves out the steady state"),
    ],
)
def test_a_problem_without_a_certified_solution_is_refused(changes, reason):
    with pytest.raises(CheckFailedError, match=reason):
        reactor("fuzzy-lqi", **changes)


@pytest.mark.parametrize(
    ("name", "changes", "reason"),
    [
        ("fuzzy-lqi", {"form": "sectors"}, "form: unknown form 'sectors'; did you mean 'sector'"),
        ("fuzzy-lqi", {"weights": [1, 1]}, "weights: needs 3 numbers, not 2"),
        ("fuzzy-lqi", {"observer_weights": [1]}, "observer_weights: needs 2 numbers"),
        ("fuzzy-lqi", {"decay_rate": 1}, "unknown key 'decay_rate'"),
        ("fuzzy-lqi", {"integrators": 3}, "integrators: should be less than or equal to 2"),
        ("fuzzy-lqi-kd", {"lag_s": 30}, "lag_s: must be at most max_lag_s = 12"),
        ("sector-lqi", {"premises": box(cA=[2.5, 3.4])}, r"Allowed: A\[cA,cA\], A\[cA,cB\], B"),
    ],
)
def test_bad_settings_are_refused_by_key(name, changes, reason):
    with pytest.raises(BadInputError, match=f"synthesis: .*{reason}"):
        reactor(name, **changes)


def test_a_solver_that_calls_a_wrong_answer_optimal_is_not_believed(monkeypatch):
    solve = cvxpy.Problem.solve

    def solve_wrongly(problem, **options):
        solve(problem, **options)
        for variable in problem.variables():
            variable.value = np.diag(np.diag(variable.value))

    monkeypatch.setattr(cvxpy.Problem, "solve", solve_wrongly)
    with pytest.raises(CheckFailedError, match="certificate"):
        reactor("fuzzy-lqi")
