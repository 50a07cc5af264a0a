"""Ensembles beside CasADi's mapped CVODES, on as many threads, with CVODES no more accurate than the ensemble."""

import sys
import time

import casadi as ca
import numpy as np

import pyomo_bio as pb
from pyomo_bio.model.model import system_of

SAMPLES, PEER_SAMPLES, CHECKED = 8000, 400, 24
CASES = {
    "penicillin": (192, {"S0": 54.7, "F": 0.1728}, {"K_X": pb.LogNormal(0.15, 0.3), "K_I": pb.LogNormal(0.1, 0.3)}),
    "monod": (24, {"F": 0.03}, {"mu_max": pb.Normal(0.4, 0.03), "Y": pb.Normal(0.5, 0.03)}),
}


def mapped_cvodes(model, times, draws, tolerance, threads):
    """A function that gives the states (samples, times, states). Building it is not timed."""
    system, count = system_of(model), len(next(iter(draws.values())))
    x, p = ca.SX.sym("x", len(model.states)), ca.SX.sym("p", len(model.parameters))
    rate = system.rate(0, 0, x, p, [model.value_of(name) for name in system.inputs])
    options = {"reltol": tolerance, "abstol": tolerance / 1000}
    run = ca.integrator("cvodes", "cvodes", {"x": x, "p": p, "ode": rate}, 0, times, options).map(
        count, "thread", threads
    )
    start = [values[0] for values in map(pb.simulate(model, 1.0).__getitem__, model.states)]
    values = ca.DM(np.array([draws.get(name, np.full(count, model.value_of(name))) for name in model.parameters]))
    return lambda: run(x0=start, p=values)["xf"].full().T.reshape(count, len(times), -1)


def clocked(work):
    wall, cpu = time.perf_counter(), time.process_time()
    return work(), np.array([time.perf_counter() - wall, time.process_time() - cpu])


def compare(name, horizon, settings, uncertain, threads):
    model, times = pb.load_study(name).model.with_values(settings), np.linspace(0, horizon, 9)[1:]
    pb.propagate(model, uncertain, times=times, samples=8)  # compiles, or loads the cache
    spread, ours = clocked(lambda: pb.propagate(model, uncertain, times=times, samples=SAMPLES, threads=threads))
    some = {key: draws[:CHECKED] for key, draws in spread.draws.items()}
    exact = mapped_cvodes(model, times, some, 1e-12, threads)()

    def error(states):
        return np.max(np.abs(states[:CHECKED] - exact) / np.abs(exact).max(axis=(0, 1)))

    our_error, tolerance = error(np.stack(list(spread.samples.values()), axis=-1)), 1e-5
    while error(mapped_cvodes(model, times, some, tolerance / 2, threads)()) > our_error:
        tolerance /= 2
    more = {key: draws[:PEER_SAMPLES] for key, draws in spread.draws.items()}
    states, theirs = clocked(mapped_cvodes(model, times, more, tolerance, threads))
    theirs *= SAMPLES / PEER_SAMPLES
    wall, cpu = theirs / ours
    print(
        f"{name}, {threads} thread(s): {ours[1] / SAMPLES * 1e6:.0f} CPU us a batch at error {our_error:.1e}; CVODES "
        f"{theirs[1] / SAMPLES * 1e6:.0f} at {error(states):.1e}; ratio {cpu:.1f} by CPU time, {wall:.1f} by the clock"
    )


for threads in map(int, sys.argv[1:] or (1, 2)):
    for name, case in CASES.items():
        compare(name, *case, threads)
