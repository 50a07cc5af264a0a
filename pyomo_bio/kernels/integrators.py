"""One step of each integrator. Every lane has its own step size, so no lane's result depends on another's."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca

from pyomo_bio.kernels.vector import MAX_INSTRUCTIONS, Assignments, Source, TooLarge, rough_inverse_eighth_root
from pyomo_bio.model.system import column

if TYPE_CHECKING:
    from pyomo_bio.kernels.equations import Equations

Steps = list[Assignments | str]
STAGES = 6
_SHORTEST = 1e-15  # a step below this share of the batch fails

# Dormand and Prince (1980), orders 5 and 4. The last stage is the result, and its rate starts the next step.
_DORMAND_PRINCE = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# RODAS of Hairer and Wanner (1996): an L-stable Rosenbrock method of orders 4 and 3.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_RODAS_STATES = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_RODAS_CARRIED = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_RODAS_TIMES = (0.386, 0.21, 0.63, 1.0, 1.0)
_RODAS_DRIFT = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)


def _mix(weights: Sequence[float], vectors: Sequence[ca.SX]) -> ca.SX:
    return sum(weight * vector for weight, vector in zip(weights, vectors, strict=False) if weight)


def _step_size(e: Equations) -> ca.SX:
    """What is left of the segment is cut into equal steps, which avoids a last one that is tiny."""
    left = e.end - e.t
    dt = left / ca.fmax(ca.ceil(left / ca.fmin(1.1 * e.h, e.longest) - 1e-9), 1)
    return ca.fmin(dt, e.aim) if e.margins.numel() else dt


def _locate(e: Equations, good: ca.SX, margins: ca.SX) -> tuple[ca.SX, Assignments]:
    """Refuse a step that goes well past a trigger, and aim the next just beyond it, by the secant rule."""
    slack = 0.01 * e.tolerance * e.span + 10 * _SHORTEST * e.span
    crossed, distance = ca.SX(0), ca.SX(math.inf)
    for old, new in zip(ca.vertsplit(e.margins), ca.vertsplit(margins), strict=True):
        crossed = ca.logic_or(crossed, ca.logic_and(old < 0, new >= 0))
        distance = ca.fmin(distance, ca.if_else(ca.logic_and(old < 0, new > old), e.dt * old / (old - new), math.inf))
    too_far = good * crossed * (e.dt - distance > slack)
    accepted, arrived = good - too_far, (good - too_far) * crossed
    short = accepted * (1 - crossed) * (e.aim < math.inf)
    aim = ca.if_else(too_far, distance, ca.if_else(short, distance - e.dt, math.inf)) + slack / 2
    return accepted, [
        (e.aim, aim),
        (e.fire, arrived),
        (e.margins, ca.if_else(accepted - arrived, margins, e.margins)),
    ]


def _finish(e: Equations, new: ca.SX, error: ca.SX | None, kept: Assignments = ()) -> Assignments:
    """Accept or reject the step in each lane, and choose the next. `kept` is assigned where it is accepted."""
    active = ca.logic_and(e.t < e.end, e.failed == 0)
    is_finite = ca.sum1(ca.fabs(new)) < 1e300
    if error is None:
        good, h, stuck = is_finite, e.h, ca.logic_not(is_finite)
    else:
        sizes = e.tolerance * (ca.fmax(ca.fabs(e.x), ca.fabs(new)) + (e.floor + 1e-5 * e.largest))
        square = ca.if_else(is_finite, ca.sumsqr(error / sizes), 1e300)
        good = square <= 1
        factor = ca.fmin(ca.fmax(0.85 * rough_inverse_eighth_root(square), 0.2), 5)  # NaN gives the smallest
        h = ca.if_else(factor >= 1, ca.fmax(e.h, factor * e.dt), factor * e.dt)
        stuck = h < _SHORTEST * e.span
    accepted, later = ca.logic_and(active, good), ca.if_else(e.dt >= e.end - e.t, e.end, e.t + e.dt)
    locating: Assignments = []
    if e.margins.numel():
        accepted, locating = _locate(e, accepted, e.margins_at(later, new))
    t = ca.if_else(accepted, later, e.t)
    x = ca.if_else(accepted, e.held(new), e.x)
    failed = ca.if_else(active, ca.logic_or(stuck, e.steps >= e.budget), e.failed)
    return [
        *locating,
        *((rows, ca.if_else(accepted, value, rows)) for rows, value in kept),
        (e.x, x),
        (e.largest, ca.fmax(e.largest, ca.fabs(x))),
        (e.t, t),
        (e.h, ca.if_else(active, h, e.h)),
        (e.steps, e.steps + active),
        (e.failed, failed),
        (e.running, ca.logic_and(t < e.end, failed == 0)),
        (e.peaks, ca.fmax(e.peaks, e.watch(t, x))),
    ]


def _euler(e: Equations, _: Source) -> tuple[Steps, Steps]:
    begin = [(e.dt, _step_size(e)), (e.probe, e.x), (e.probe_t, e.t)]
    return [], [begin, "rate", _finish(e, e.x + e.dt * e.f, None)]


def _runge_kutta(e: Equations, _: Source) -> tuple[Steps, Steps]:
    dt, first = _step_size(e), e.stages[0]
    steps: Steps = [[(e.dt, dt), (e.probe, e.x + dt / 5 * first), (e.probe_t, e.t + dt / 5)], "rate"]
    for index, weights in enumerate(_DORMAND_PRINCE[1:], 1):
        probe = e.x + e.dt * _mix(weights, [*e.stages[:index], e.f])
        steps += [[(e.stages[index], e.f), (e.probe, probe), (e.probe_t, e.t + sum(weights) * e.dt)], "rate"]
    steps.append(_finish(e, e.probe, e.dt * _mix(_ERROR, [*e.stages, e.f]), [(first, e.f)]))
    return [[(e.probe, e.x), (e.probe_t, e.t)], "rate", [(first, e.f)]], steps


def _factorize(matrix: ca.SX) -> dict[tuple[int, int], Any]:
    """The nonzeros of L and U, with the diagonal inverted. A bad pivot only rejects the step, so none is sought."""
    size = matrix.size1()
    entries = {(i, j): matrix[i, j] for i, j in zip(*matrix.sparsity().get_triplet(), strict=True)}
    operations = 0
    for k in range(size):
        entries[k, k] = 1 / entries[k, k]
        later = [j for j in range(k + 1, size) if (k, j) in entries]
        for i in (i for i in range(k + 1, size) if (i, k) in entries):
            entries[i, k] = entries[i, k] * entries[k, k]
            for j in later:
                entries[i, j] = entries.get((i, j), 0) - entries[i, k] * entries[k, j]
            operations += 2 * len(later)
        if operations > MAX_INSTRUCTIONS:
            raise TooLarge("the model has too many coupled states for the compiled stiff integrator")
    return entries


def _substitute(factors: dict[tuple[int, int], Any], right: ca.SX) -> ca.SX:
    x = ca.vertsplit(right)
    for i in range(len(x)):
        x[i] -= sum(factors[i, j] * x[j] for j in range(i) if (i, j) in factors)
    for i in reversed(range(len(x))):
        x[i] = (x[i] - sum(factors[i, j] * x[j] for j in range(i + 1, len(x)) if (i, j) in factors)) * factors[i, i]
    return column(x)


def _rosenbrock(e: Equations, source: Source) -> tuple[Steps, Steps]:
    rate, drift = e.rate(e.t, e.x), e.stages[5]
    entries = _factorize(ca.SX.eye(e.size) / (_GAMMA * e.dt) - ca.jacobian(rate, e.x))
    factors = {place: e.factors[index] for index, place in enumerate(entries)}
    stored = [(factors[place], value) for place, value in entries.items()]
    steps: Steps = [[(e.dt, _step_size(e))], [(e.f, rate), (drift, ca.jacobian(rate, e.t)), *stored]]

    source.define("solve", [(e.f, _substitute(factors, e.f))])  # once, and not in each stage, to be compiled sooner

    def increment(index: int) -> Steps:
        """From a stage's rate in `f`, its increment there."""
        carried = _mix(_RODAS_CARRIED[index - 1], e.stages) * (1 / e.dt) if index else 0
        return [[(e.f, e.f + carried + _RODAS_DRIFT[index] * e.dt * drift)], "solve"]

    for index, weights in enumerate(_RODAS_STATES):
        probe = e.x + _mix(weights, [*e.stages[:index], e.f])
        following = [(e.stages[index], e.f), (e.probe, probe), (e.probe_t, e.t + _RODAS_TIMES[index] * e.dt)]
        steps += [*increment(index), following, "rate"]
    return [], [*steps, *increment(5), _finish(e, e.probe + e.f, e.f)]


# Each gives what must be done after the states or the rates have jumped, and then the step itself. It may define
# further functions in the source, for those two to call.
METHODS: dict[str, Callable[[Equations, Source], tuple[Steps, Steps]]] = {
    "runge-kutta": _runge_kutta,
    "stiff": _rosenbrock,
    "euler": _euler,
}
