"""Every model, measure and kind of table. The first two come from their registers."""

import zlib
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

import hetmodel as hm
from hetmodel.data.measures import MEASURES
from hetmodel.errors import notes_only
from hetmodel.models.base import MODELS

KINDS = (
    "ordinary",
    "two studies",
    "tau2 = 0",
    "an empty arm in all",
    "no events",
    "some without events",
    "some SDs missing",
    "clusters of one",
    "clusters",
    "very unequal sizes",
)
# Settings that change a model's likelihood, beside each model's defaults.
VARIANTS = {
    "Bayesian counts": hm.Bayesian(engine="exact", likelihood="counts"),
    "multilevel rho": hm.Multilevel(rho=0.6),
    "MH metafor": hm.MantelHaenszel(rules="metafor"),
}


def models():
    return {name: kind().without_sampling() for name, kind in MODELS.items()} | VARIANTS


def _two_means(rng, n, shift):
    sd = rng.uniform(2, 3, (2, len(n))).round(2)
    control = (20 + rng.normal(0, 1, len(n))).round(2)
    one = {"mean1": (control + 2.5 * shift).round(2), "sd1": sd[0], "n1": n}
    return one | {"mean2": control, "sd2": sd[1], "n2": n + 3}


def _events(n, shift):
    return np.round(n / (1 + np.exp(1.2 - shift)))


def _two_counts(rng, n, shift):
    return {"events1": _events(n, shift), "n1": n, "events2": _events(n + 3, 0), "n2": n + 3}


def _two_rates(rng, n, shift):
    return {
        x.replace("n1", "time1").replace("n2", "time2"): y
        for x, y in _two_counts(rng, n, shift).items()
    }


def _pairs(rng, n, shift):
    arms = _two_means(rng, n, shift)
    return {x: y for x, y in arms.items() if x[0] != "n"} | {"n": n, "correlation": 0.5}


# A measure takes the first of these layouts that the reader accepts for it.
LAYOUTS = (
    _two_means,
    _two_counts,
    _two_rates,
    lambda rng, n, shift: {"events": _events(n, shift), "n": n},
    lambda rng, n, shift: {"events": _events(n, shift), "time": n},
    lambda rng, n, shift: {
        "mean": (5 + 2 * shift).round(2),
        "sd": rng.uniform(2, 3, len(n)),
        "n": n,
    },
    lambda rng, n, shift: {"r": np.tanh(0.5 * shift).round(3), "n": n},
    _pairs,
    lambda rng, n, shift: {"yi": shift.round(3), "vi": 4 / n, "n1": n // 2, "n2": n // 2},
    lambda rng, n, shift: {"oe": shift * n / 8, "oe_variance": n / 8},
)


def _frame(layout, kind, seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(40, 200, 7)
    if kind == "very unequal sizes":
        n = np.array([20_000, 9, 3_000, 12, 15, 900, 10])
    shift = 0.5 + rng.permutation(np.linspace(-0.8, 0.8, 7)) * (0.01 if kind == "tau2 = 0" else 1)
    frame = pd.DataFrame({"study": list("ABCDEFG"), **layout(rng, n, shift)})
    frame["site"], frame["dose"] = list("ababbab"), [1.0, 3, 2, 7, 5, 4, 9]
    events = [name for name in frame if name.startswith("events")]
    spreads = [name for name in frame if name.startswith(("sd", "vi"))]
    if kind in ("an empty arm in all", "no events", "some without events"):
        if not events or (kind == "an empty arm in all" and len(events) == 1):
            return None
        if kind == "some without events":
            frame[events] //= 12
            frame.loc[[1, 5], events] = 0
        else:
            frame[events if kind == "no events" else events[0]] = 0
    if kind == "some SDs missing":
        if not spreads:
            return None
        frame.loc[[1, 5], spreads] = np.nan
    if kind.startswith("clusters"):
        frame["lab"] = list("pqrstuv" if kind == "clusters of one" else "ppqqrst")
    return frame.head(2) if kind == "two studies" else frame


@cache
def _layout(measure):
    for layout in LAYOUTS:
        try:
            with notes_only():
                hm.Studies.from_frame(_frame(layout, "ordinary", 0), measure=measure)
        except hm.DataError:
            continue
        return layout
    raise AssertionError(f"Add a layout of columns that gives {measure}.")


@dataclass(frozen=True, eq=False)
class Case:
    """A table with the options to read and fit it."""

    frame: pd.DataFrame
    measure: str
    model: hm.Model | None
    cluster: str | None = None

    def read(self):
        return hm.Studies.from_frame(self.frame, measure=self.measure, cluster=self.cluster)

    def fit(self):
        return hm.fit(self.read(), self.model)

    def but(self, **changes):
        return replace(self, **changes)

    def of(self, labels):
        """The same, for the rows with these labels alone."""
        return self.but(frame=self.frame[self.frame["study"].isin(labels)])


def case_of(model, measure, kind):
    """None where the measure's columns cannot be of that kind, as counts have no SDs to miss."""
    frame = _frame(_layout(measure), kind, zlib.crc32(f"{measure} {kind}".encode()))
    if frame is None:
        return None
    return Case(frame, measure, models()[model], "lab" if "lab" in frame else None)


def cells():
    tables = [(x, kind) for x in MEASURES for kind in KINDS if case_of("REML", x, kind)]
    return [(model, *table) for model in models() for table in tables]
