"""Tables 2 to 4 of Sangnawakij et al. (2019), by their iteration and the constrained fit."""

import numpy as np

import hetmodel as hm
from benchmarks.common import beside, published, show
from hetmodel.data.batch import make_batch
from hetmodel.models.sangnawakij import iterate_batch
from hetmodel.simulation import tallies
from hetmodel.simulation.designs import DESIGNS

SETTINGS = {0.25: (12, 4), 0.32: (9, 4), 0.5: (4, 4), 0.75: (2, 6)}
NAMES = ("mu", "sigma2", "tau2")
rng = np.random.default_rng(1)


def replicate(given, sigma2, tau2):
    """The table's row, and the constrained fits."""
    data = DESIGNS["MD"](
        rng, 10_000, k=given["k"], tau2=tau2, u={"uniform": [0.02, 0.2]}, sigma2=sigma2, missing=1.0
    )
    sizes = {"n1": data["n1"], "n2": data["n2"]}
    *estimates, _, settled = iterate_batch(make_batch(data["effect"], None, "MD", **sizes))
    fits = hm.Sangnawakij().fit_many(data["effect"], **sizes)
    row = dict(list(given.items())[:2]) | {"settled": f"{settled.mean():.0%}"}
    for prefix, summary in (("mean", tallies.mean), ("sd", tallies.standard_deviation)):
        for name, values in zip(NAMES, estimates, strict=True):
            row[f"{prefix} {name}"] = beside(
                *summary(tallies.moments(values[settled == 1])), given[f"{prefix}_{name}"], 2
            )
    return row | {"constrained means": f"{fits.sigma2.mean():.1f}, {fits.tau2.mean():.2f}"}, sizes


second, third = [], []
for given, errors in zip(
    *(published(f"sangnawakij2019_table{n}").to_dict("records") for n in (2, 3)), strict=True
):
    sigma2, tau2 = SETTINGS[given["J2"]]
    row, sizes = replicate(given, sigma2, tau2)
    second.append(row)
    # Equation 12 at the true variances, for each replicate's u.
    u = 1 / sizes["n1"] + 1 / sizes["n2"]
    w = 1 / (tau2 + sigma2 * u)
    slopes = np.stack([u * w, w], axis=1)
    variances = np.c_[
        1 / w.sum(1),
        np.linalg.inv(slopes @ slopes.transpose(0, 2, 1) / 2).diagonal(axis1=1, axis2=2),
    ]
    third.append({"J2": given["J2"], "k": given["k"]})
    for name, se in zip(NAMES, np.sqrt(variances).T, strict=True):
        low, high, theirs = *np.quantile(se, [0.005, 0.995]), errors[f"se_{name}"]
        third[-1][f"SE {name}"] = (
            f"{np.median(se):.2f} ({theirs:.2f}){' †' * (not low <= theirs <= high)}"
        )
show("sangnawakij-2", second)
show("sangnawakij-3", third)
fourth = published("sangnawakij2019_table4").to_dict("records")
show(
    "sangnawakij-4",
    [replicate(given, {"normal": [12, given["phi"] ** 0.5]}, 4)[0] for given in fourth],
)
