"""The jacketed reactor in do-mpc's simulator, with our parameters and its default integrator."""

import warnings

import casadi
import numpy as np

from reactor_core.plants.vdv_jacketed import JacketedVanDeVusse

with warnings.catch_warnings(action="ignore"):  # it names each optional package that it lacks
    import do_mpc

PLANT = JacketedVanDeVusse()
NOMINAL_STATE = np.array([signal.nominal for signal in PLANT.states])
NOMINAL_INPUTS = np.array([signal.nominal for signal in PLANT.inputs])


def simulator(step_s: float, tolerance: float = 1e-10) -> do_mpc.simulator.Simulator:
    p, model = PLANT, do_mpc.model.Model("continuous")
    cA, cB, T, Tj = (model.set_variable("_x", signal.name) for signal in p.states)
    F, Qk = (model.set_variable("_u", signal.name) for signal in p.inputs)
    r1 = p.k10 * casadi.exp(p.E1 / (T + 273.15)) * cA
    r2 = p.k20 * casadi.exp(p.E2 / (T + 273.15)) * cB
    r3 = p.k30 * casadi.exp(p.E3 / (T + 273.15)) * cA**2
    released = -(r1 * p.dH_AB + r2 * p.dH_BC + r3 * p.dH_AD)
    to_jacket = p.kw * p.Aj * (T - Tj)
    rates = (
        F / p.V * (p.cA0 - cA) - r1 - r3,
        -F / p.V * cB + r1 - r2,
        F / p.V * (p.T0 - T) + (released - to_jacket / p.V) / (p.rho * p.Cp),
        (Qk + to_jacket) / (p.mj * p.Cpj),
    )
    for signal, rate in zip(p.states, rates, strict=True):
        model.set_rhs(signal.name, rate / p.time_unit_s)
    model.setup()
    peer = do_mpc.simulator.Simulator(model)
    peer.set_param(t_step=step_s, abstol=tolerance, reltol=tolerance)
    peer.setup()
    peer.x0 = NOMINAL_STATE
    return peer
