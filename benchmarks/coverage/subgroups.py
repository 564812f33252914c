"""How often the tests for differences between subgroups reject."""

import numpy as np
from scipy import stats

import hetmodel as hm
from benchmarks.common import show
from hetmodel.inference.tests.subgroups import between_groups

COUNT, BCG, rng = 2_000, hm.datasets.load("bcg").variance, np.random.default_rng(1)


def rejected(effect, variance, group):
    fits = [hm.REML().fit_many(effect[:, group == g], variance[group == g]) for g in set(group)]
    mu, w = np.array([x.mu for x in fits]), np.array([x.se**-2 for x in fits])
    q = (w * (mu - (w * mu).sum(0) / w.sum(0)) ** 2).sum(0)
    ours = [between_groups(y, variance, group, 199, at)[1] <= 0.05 for at, y in enumerate(effect)]
    return 100 * np.mean(stats.chi2.sf(q, len(fits) - 1) <= 0.05), 100 * np.mean(ours)


rows = []
for sizes in ((7, 2, 4), (2, 2), (3, 3), (2, 8), (10, 10)):
    k, group = sum(sizes), np.repeat(range(len(sizes)), sizes)
    for name, variance, factor in (
        ("BCG's", np.resize(BCG, k), 1),
        ("two dominant studies", np.r_[0.01, np.ones(k - 2), 0.01], 1),
        ("BCG's; tau2 four times as large in the first group", np.resize(BCG, k), 4),
    ):
        found = []
        for share in (0, 0.25, 0.5, 0.9):
            tau2 = np.median(variance) * share / (1 - share) * np.where(group == 0, factor, 1)
            found.append(
                rejected(rng.normal(0, np.sqrt(variance + tau2), (COUNT, k)), variance, group)
            )
        ranges = [f"{min(x):.1f} to {max(x):.1f}" for x in zip(*found, strict=True)]
        rows.append({"subgroups": ", ".join(map(str, sizes)), "variances": name})
        rows[-1] |= dict(zip(("usual", "calibrated"), ranges, strict=True))
show("subgroups", rows)
