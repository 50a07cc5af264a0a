"""The penicillin process of Mandur's thesis (2014) and of Hille and Budman (2018). All its data are simulated.

The plant has hydrolysis and the model lacks it. The first batch, at S0 = 0.1 and F = 0.04, is sampled every 6 h.
"""

import functools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

import pyomo_bio as pb
from pyomo_bio.arrays import Array

STUDY = pb.load_study("penicillin_campaign")
PROBLEM = {"horizon": 192, "vary": ["S0", "F"], "maximize": "P*V", "terminal": ["V <= 120"]}
TIMES = np.arange(0.0, 193, 6)
NOISE = {"X": pb.Measurement(sd=2), "P": pb.Measurement(sd=0.4**0.5), "S": pb.Measurement(sd=2)}
BEST_S0 = 54.725  # g/L
FULL_FEED = 0.172777  # L/h; it ends the batch at 120 L
TABLE_3_3 = {"K_X": 0.2892, "K_P": 0.9986, "K_I": 0.036}  # all that the thesis prints of its fitted model
VARIANCES_3_3 = {  # of the normal descriptions from the first batch, by the parameters that are uncertain
    "K_X": [0.0107],
    "K_P": [0.0807],
    "K_I": [0.000263],
    "K_X, K_I": [0.0122, 0.0003],
}


def readings(**settings: float) -> pb.Run:
    """A batch of the plant, free of noise."""
    true = pb.simulate(STUDY.plant, times=TIMES, set=settings)
    return pb.read_run({"t": TIMES, **{name: true[name] for name in NOISE}}, set=settings)


def first_batch(seed: int, threshold: float = 0.0) -> pb.Run:
    """Penicillin below `threshold` is not seen, and the noise is added after that."""
    random = np.random.default_rng(seed)
    true = pb.simulate(STUDY.plant, times=TIMES).values
    true["P"] = np.where(true["P"] >= threshold, true["P"], 0)
    noisy = {name: true[name] + item.sd * random.standard_normal(len(TIMES)) for name, item in NOISE.items()}
    return pb.read_run({"t": TIMES, **noisy})


@functools.cache
def model_of(fit: str) -> pb.Model:
    """Two of the many models that fit the first batch.

    "library" has all eight parameters fitted. "thesis" has three from Table 3-3, and the other five fitted.
    """
    if fit == "library":
        return STUDY.model
    start = STUDY.model.with_values(TABLE_3_3)
    others = ["mu_X", "mu_P", "Y_XS", "Y_PS", "m_X"]
    local = pb.SolverOptions(starts=1)
    fitted = pb.fit(start, [readings()], others, measurements=NOISE, method="shooting", solver=local)
    # Rounded, so that the solver's last digits do not change a campaign.
    return start.with_values({name: float(f"{fitted.model.value_of(name):.3g}") for name in others})


def iae(paths: Array) -> float:
    """The mean distance of S0 (seeds, iterations) from the plant's optimum."""
    return float(np.abs(paths - BEST_S0).mean())


def spread(paths: Array) -> float:
    """The standard deviation of S0 (seeds, iterations) between seeds, as a mean over the iterations."""
    return float(paths.std(axis=0, ddof=1).mean())


def lost(paths: Array) -> int:
    """The seeds that are more than 10 g/L from the optimum over their last five iterations."""
    return int(np.sum(np.abs(paths[:, -5:] - BEST_S0).mean(axis=1) > 10))


def draw_paths(axes: Axes, paths: Mapping[str, Array]) -> None:
    """The mean S0 of each method, and one standard deviation around it, as the papers draw them."""
    for label, path in paths.items():
        iterations, mean, sd = np.arange(1, path.shape[1] + 1), path.mean(axis=0), path.std(axis=0, ddof=1)
        axes.plot(iterations, mean, label=label)
        axes.fill_between(iterations, mean - sd, mean + sd, alpha=0.2)
    axes.axhline(BEST_S0, color="black", linestyle=":")
    axes.set(xlabel="iteration", ylabel="S0 (g/L), mean and sd")
    axes.legend(loc="lower right")
