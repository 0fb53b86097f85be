"""Time, as ratios within one run on one thread, and peak memory."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from itrmodels import IntLF
from tests.benchmarks import peers
from tests.benchmarks.designs import DESIGNS, Design, regret
from tests.benchmarks.harness import markdown

RUNS = 7
LARGE = Design(
    "similar",
    lambda x, s: x[0] + x[1] ** 2,
    lambda x, s: 0.2 + x[0] - (1 - 0.2 * s) * x[2],
    p=20,
)


def seconds(task):
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def fit(design, data, kernel="linear", preset="default"):
    return IntLF.from_formula(design.formula, data, "arm", kernel=kernel).fit(preset=preset)


def peer(learn, design, frame):
    return learn(
        frame[design.columns].to_numpy(), (frame.arm == "B").to_numpy(int), frame.y.to_numpy()
    )


def at_trial_size(seed):
    design = DESIGNS["Table 1 noise"]
    data = design.draw(seed)
    ours = np.median([seconds(lambda: fit(design, data)) for _ in range(5)])
    forests = seconds(
        lambda: [peer(peers.policy_forest, design, f) for _, f in data.groupby("study")]
    )
    return forests / ours, seconds(fit(design, data).summary) / ours


def at_scale(rows, kernel, preset):
    """Seconds to fit, and the process's peak GB after fitting and predicting."""
    data = LARGE.draw(0, (rows // 2, rows // 2))
    with threadpool_limits(1):
        start = time.perf_counter()
        results = fit(LARGE, data, kernel, preset)
        elapsed = time.perf_counter() - start
        own = data[data.study == "study1"]
        assert regret(own.contrast, results.decision_function(data)["study1"][own.index]) < 0.02
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def least_squares_at_scale(rows):
    data = LARGE.draw(0, (rows // 2, rows // 2))
    with threadpool_limits(1):
        return seconds(lambda: peer(peers.least_squares, LARGE, data))


def in_new_process(task, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(task, *arguments).result()


def run(runs, jobs):
    small, _ = in_new_process(at_scale, 100_000, "linear", "default")
    large, memory = in_new_process(at_scale, 1_000_000, "linear", "default")
    _, kernel_memory = in_new_process(at_scale, 100_000, "rbf", "default")
    least_squares = in_new_process(least_squares_at_scale, 1_000_000)
    with threadpool_limits(1):
        at_trial_size(0)  # imports and caches
        forest, summary = np.median([at_trial_size(seed) for seed in range(runs)], axis=0)
    design = DESIGNS["Table 1 noise"]
    results = fit(design, design.draw(0))
    cold = seconds(lambda: results.bootstrap(n_jobs=2))
    pairs = np.array(
        [[seconds(partial(results.bootstrap, n_jobs=k)) for k in (1, 2)] for _ in range(3)]
    )
    serial, warm = np.median(pairs, axis=0)
    rows = {
        "`DRPolicyForest` time over ours, 203 + 337 patients, 15 covariates": (
            forest,
            "at least 5",
        ),
        "`summary()` time, in fits": (summary, "at most 25"),
        "Speed-up of `bootstrap()` on two workers, once started": (serial / warm, "at least 1.6"),
        "The same, with the workers' start-up": (serial / cold, "at least 1.6"),
        "Time for 1,000,000 rows over 100,000, 20 covariates": (large / small, "at most 12"),
        "Time for 1,000,000 rows over one OLS with interactions": (
            large / least_squares,
            "at most 10",
        ),
        "Peak GB, linear, 1,000,000 rows": (memory, "under 3"),
        "Peak GB, RBF, 100,000 rows": (kernel_memory, "under 2"),
    }
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="measure"), ["result", "target"])
    return markdown(table, ["{:.2f}", "{}"])
