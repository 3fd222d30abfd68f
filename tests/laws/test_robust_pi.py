"""The robust PI law, and the checks that refuse a design."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.designs.loading import build_law
from controller_service.law import Sample
from reactor_core.errors import BadInputError, CheckFailedError

SETPOINTS = {"Tr": 338.0, "Tc": 328.0}
NOMINAL = (0.015, 0.004)


@pytest.fixture(scope="module")
def design():
    return reactorloop.load_design("exothermic/published-noniterative")


@pytest.fixture(scope="module")
def law(design):
    return build_law(design).law


def sample(Tr=0.0, Tc=0.0, outputs=NOMINAL):
    """With the measurements this far above their set-points."""
    measured = {"Tr": SETPOINTS["Tr"] + Tr, "Tc": SETPOINTS["Tc"] + Tc}
    return Sample(SETPOINTS, measured, {}, dict(zip(("qr", "qc"), outputs, strict=True)), {})


def with_evidence(design, **changes):
    evidence = design.certificate.evidence | changes
    certificate = design.certificate.model_copy(update={"evidence": evidence})
    return design.model_copy(update={"certificate": certificate})


def test_one_sample_is_the_pi_formula(law):
    here = sample(Tr=0.1, Tc=0.05, outputs=(0.02, 0.01))
    w, outputs = law.step(law.start_nominal(here), here)
    assert outputs == approx({"qr": 0.015 + 0.0076 - 0.000445, "qc": 0.004 - 0.0004 + 0.004245})
    assert w == approx((0.015 + (0.00356 - 0.000145) / 30, 0.004 + (0.00183 - 0.00003) / 30))


def test_entry_is_bumpless_even_far_from_the_set_points(law):
    here = sample(Tr=-20, Tc=-15, outputs=(0.02, 0.01))
    assert law.step(law.start(here), here)[1] == approx(here.outputs)


def test_entry_from_below_a_limit_steps_up_to_it(law):
    here = sample(outputs=(0.0, 0.01))
    assert law.step(law.start(here), here)[1] == approx({"qr": 0.008, "qc": 0.01})


def test_only_the_saturated_output_stops_integrating(law):
    w, outputs = law.step(NOMINAL, sample(Tr=0.5))
    assert outputs["qr"] == 0.03
    assert w == approx((0.015, 0.004 - 0.00015 / 30))


def test_a_saturated_output_integrates_back_towards_its_range(law):
    w, outputs = law.step((0.1, 0.004), sample(Tr=-0.1))
    assert outputs["qr"] == 0.03
    assert w[0] == approx(0.1 - 0.00356 / 30)


def test_gains_with_the_wrong_sign_are_refused(design):
    flipped = {key: (-np.array(gain)).tolist() for key, gain in design.gains.items()}
    with pytest.raises(CheckFailedError, match=r"unstable at the vertex k10 = 1\.5e\+11, k20 = "):
        build_law(design.model_copy(update={"gains": flipped}))


def test_stable_gains_cannot_borrow_the_certificate_of_others(design):
    gains = reactorloop.load_design("exothermic/robust-pi-iterative").gains
    with pytest.raises(CheckFailedError, match="P does not certify"):
        build_law(design.model_copy(update={"gains": gains}))


@pytest.mark.parametrize(
    ("key", "factor", "message"),
    [
        ("P", -1, "P is not symmetric and positive definite"),
        ("Pc", -1, "Pc is not symmetric and positive definite"),
        ("Pc", 0.99, "Pc does not bound the cost"),
        ("state_weight", 1.01, "Pc does not bound the cost"),
        ("output_weight", 1.01, "Pc does not bound the cost"),
    ],
)
def test_altered_evidence_is_refused(design, key, factor, message):
    altered = (factor * np.array(design.certificate.evidence[key])).tolist()
    with pytest.raises(CheckFailedError, match=message):
        build_law(with_evidence(design, **{key: altered}))


def test_the_certificate_does_not_stretch_to_wider_ranges(design):
    wider = {"k10": [1.45e11, 1.6e11], "k20": [4e26, 14e26]}
    with pytest.raises(CheckFailedError, match=r"does not (certify|bound)"):
        build_law(with_evidence(design, uncertain=wider))


@pytest.mark.parametrize("sample_time_s", [3.5, 10, 1e6])
def test_a_sample_time_that_fails_with_delay_is_refused_with_the_limit(design, sample_time_s):
    with pytest.raises(CheckFailedError, match=r"too long .* stable only up to 3\.4 s"):
        build_law(design.model_copy(update={"sample_time_s": sample_time_s}))


def test_a_sample_time_just_inside_the_limit_is_accepted(design):
    findings = build_law(design.model_copy(update={"sample_time_s": 3.3})).findings
    assert findings["spectral_radius"] < 1


def test_malformed_files_are_bad_input(design):
    with pytest.raises(BadInputError, match="gains: ki: needs 2 rows of 2 numbers"):
        build_law(design.model_copy(update={"gains": design.gains | {"ki": [[1.0]]}}))
    with pytest.raises(BadInputError, match=r"evidence\.P: needs 6 rows of 6 numbers"):
        build_law(with_evidence(design, P=[[1.0]]))
    with pytest.raises(BadInputError, match="model: the law 'robust_pi' needs one"):
        build_law(design.model_copy(update={"model": None}))
