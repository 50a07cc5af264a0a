"""The CPU time of a re-optimization beside that of a do-mpc step, in one run. It needs `pip install do-mpc`.

Both get the biomass-limited reactor with the same 40 stages on a shrinking horizon, the true state at the start
of each stage, and the same draws of S_in on the same simulated plant. do-mpc keeps its defaults (IPOPT, Radau
collocation of degree 2 on one element a stage, warm start). Its states must stay at or above zero, and its limit on
X is soft, since a hard one makes it fail once a disturbance has carried X past it. Building is timed apart.
"""

import argparse
import statistics
import time
import warnings

import casadi as ca
import numpy as np

import pyomo_bio as pb
from pyomo_bio.model.model import system_of

STAGES, LENGTH = 40, 3.75
PROBLEM = {"horizon": STAGES * LENGTH, "maximize": "P", "path": ["X <= 3.7"], "vary": {"u": pb.Stages(STAGES)}}


class DoMpc:
    def __init__(self, reactor):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import do_mpc

        model, self.names = do_mpc.model.Model("continuous"), list(reactor.states)
        states = [model.set_variable("_x", name) for name in self.names]
        feed, running = model.set_variable("_u", "u"), model.set_variable("_tvp", "running")
        system = system_of(reactor)
        values = [reactor.value_of(name) for name in system.parameters]
        for name, rate in zip(
            self.names, ca.vertsplit(system.rate(0, 0, ca.vertcat(*states), values, feed)), strict=True
        ):
            model.set_rhs(name, running * rate)  # stages past the end of the batch stand still
        model.setup()
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = STAGES, LENGTH
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(mterm=-model.x["P"], lterm=ca.DM(0))
        mpc.set_rterm(u=0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 1
        for name in self.names:
            mpc.bounds["lower", "_x", name] = 0
        mpc.set_nl_cons("limit", model.x["X"], ub=3.7, soft_constraint=True, penalty_term_cons=10)
        template = mpc.get_tvp_template()

        def remaining(now):
            for k in range(STAGES + 1):
                template["_tvp", k, "running"] = float(k + round(float(np.ravel(now)[0]) / LENGTH) < STAGES)
            return template

        mpc.set_tvp_fun(remaining)
        mpc.setup()
        self.first = np.array([reactor.value_of(name) for name in self.names])
        self.failures = 0

    def start(self):
        self.mpc.reset_history()
        self.mpc.x0, self.mpc.u0 = self.first, np.array([0.04])
        self.mpc.set_initial_guess()

    def step(self, now, measurements):
        feed = self.mpc.make_step(np.array([measurements[name] for name in self.names]))
        self.failures += not self.mpc.solver_stats["success"]
        return {"u": float(feed[0, 0])}


class Timed:
    def __init__(self, make):
        began = time.process_time()
        self.inner, self.seconds = make(), []
        self.inner.start()
        self.building = time.process_time() - began

    def start(self):
        self.inner.start()

    def step(self, now, measurements):
        began = time.process_time()
        inputs = self.inner.step(now, measurements)
        if now > 0:  # do-mpc's first step is a cold solve, which is part of building here
            self.seconds.append(time.process_time() - began)
        return inputs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=3)
    reactor = pb.load_study("biomass_limited").model
    peers = {
        "pyomo_bio": Timed(lambda: pb.RepeatedOptimization(reactor, **PROBLEM)),
        "do-mpc": Timed(lambda: DoMpc(reactor)),
    }
    plant = {"samples": np.arange(STAGES) * LENGTH, "disturbances": {"S_in": pb.Disturbance(sd=25, every=1)}, **PROBLEM}
    batches = {name: [] for name in peers}
    for seed in range(parser.parse_args().batches):
        for name, peer in peers.items():
            batches[name].append(pb.simulate_control(reactor, peer, seed=seed, **plant))
    print("| | Building (s) | Mean step (ms) | Median | Slowest | Mean in the first batch | Mean P | Highest X |")
    print("|" + "---|" * 8)
    for name, peer in peers.items():
        steps = 1e3 * np.array(peer.seconds)
        print(
            f"| {name} | {peer.building:.1f} | {steps.mean():.1f} | {np.median(steps):.1f} | {steps.max():.0f} "
            f"| {steps[: STAGES - 1].mean():.1f} | {statistics.mean(b.objective for b in batches[name]):.3f} "
            f"| {max(b.limits[0].value for b in batches[name]):.3f} |"
        )
    ours, theirs = (statistics.mean(peer.seconds) for peer in peers.values())
    print(f"Ratio of the mean steps: {ours / theirs:.2f}; do-mpc's failed solves: {peers['do-mpc'].inner.failures}")


if __name__ == "__main__":
    main()
