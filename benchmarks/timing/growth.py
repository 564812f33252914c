"""How the time grows with the size of one cluster, and with the number of subgroups."""

import tracemalloc

import numpy as np

import hetmodel as hm
from benchmarks.common import duration, seconds, show


def robust_interval(size):
    rng, cluster = np.random.default_rng(0), np.r_[np.zeros(size), 1 + np.arange(40) // 2]
    effect, variance = rng.normal(0.2, 0.5, size + 40), rng.uniform(0.02, 0.3, size + 40)
    studies = hm.Studies(effect, variance, cluster=cluster)
    return lambda: hm.Multilevel().fit(studies).interval("mu")


def shared_subgroups(levels):
    rng, k = np.random.default_rng(0), 4 * levels
    groups = {"group": [f"g{at % levels}" for at in range(k)]}
    studies = hm.Studies(rng.normal(0.2, 0.8, k), rng.uniform(0.02, 0.3, k), data=groups)
    return lambda: str(hm.subgroups(studies, "group", tau2="shared"))


def rows(job, make, unit, sizes):
    times = [seconds(make(size), 3) for size in sizes]
    for size, time in zip(sizes, times, strict=True):
        tracemalloc.start()
        make(size)()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield {
            "job": job,
            "size": f"{size:,} {unit}",
            "time": duration(time),
            "times the first": f"{time / times[0]:.1f}",
            "traced memory": f"{peak / 1e6:.1f} MB",
        }


if __name__ == "__main__":
    show(
        "growth",
        [
            *rows("a fit with `cr2`", robust_interval, "effects in one cluster", (5_000, 50_000)),
            *rows("printed subgroups", shared_subgroups, "levels of four studies", (25, 50, 100)),
        ],
    )
