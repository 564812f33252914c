"""One chunk of a study: draw its replicates, fit every model to them, and tally the results."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from hetmodel.arrays import Array, frozen, quiet
from hetmodel.data.batch import Batch, make_batch
from hetmodel.data.measures import Source
from hetmodel.errors import DataError, unknown
from hetmodel.families import family_of
from hetmodel.inference import measures
from hetmodel.inference.measures import QUANTITIES, Point, Quantity
from hetmodel.inference.registry import POSTERIOR
from hetmodel.kernels.runtime.jit import compile_from_now_on
from hetmodel.kernels.runtime.threads import serial
from hetmodel.results.base import Fits
from hetmodel.simulation import sources, tallies
from hetmodel.simulation.designs import DESIGNS
from hetmodel.simulation.study import Entrant, Study

_DATA = ("se", "n", "n1", "n2", "sample_variance", "counts", "cluster")
_KEYS = (
    "effect",
    "variance",
    "measure",
    *_DATA,
    "mu",
    "tau2",
    "sigma2",
    "tau2_within",
    "true_variance",
    "new_effect",
)
Tallied = Iterator[tuple[str, str, str, Array]]  # quantity, interval, the tally's name, the tally


@dataclass(frozen=True)
class Chunk:
    scenario: int
    index: int
    replicates: int
    settings: Mapping[str, Any]


class _Truth:
    def __init__(self, batch: Batch, data: Mapping[str, Any], rng: np.random.Generator) -> None:
        if "mu" not in data or "tau2" not in data:
            raise DataError(
                "Your design needs mu and tau2, among its settings or in what it returns."
            )
        mu, tau2, sigma2 = (
            None
            if data.get(name) is None
            else np.reshape(np.asarray(data[name], dtype=float), (-1, 1))
            for name in ("mu", "tau2", "sigma2")
        )
        if "true_variance" in data:
            batch = batch.with_variances(np.atleast_2d(data["true_variance"]))
        if sigma2 is None and batch.any_missing:
            sigma2 = batch.within[1][:, None]
        self.point = Point(
            family_of(batch), mu, tau2, None if sigma2 is None else {"sigma2": sigma2}
        )
        if "tau2_within" in data and batch.cluster is not None:
            others = {"tau2_within": np.reshape(data["tau2_within"], (-1, 1))}
            self.point = Point(family_of(batch, clustered=True), mu, tau2, others)
        self.new: Any = data.get("new_effect")
        if self.new is None:
            self.new = rng.normal(mu, np.sqrt(tau2), (len(batch), 1))[:, 0]  # type: ignore[arg-type]
        self._known: dict[str, Array] = {}

    def of(self, quantity: Quantity) -> Array | None:
        """The true value in each replicate, if the quantity has one."""
        target = QUANTITIES[quantity.estimates or quantity.name]
        if target.group == measures.STATISTIC:
            return None
        if target.name not in self._known:
            new = target.group == measures.PREDICTION
            values = self.new if new else np.ravel(target.function(self.point))
            self._known[target.name] = np.broadcast_to(values, len(self.point.batch))
        return self._known[target.name]


def draw(study: Study, chunk: Chunk) -> tuple[Batch, _Truth, int]:
    """The chunk's data, their true values, and a seed for any resampling."""
    rng = np.random.default_rng(
        np.random.SeedSequence(study.seed, spawn_key=(chunk.scenario, chunk.index))
    )
    design = DESIGNS[study.design] if isinstance(study.design, str) else study.design
    token = sources.FORMAT_1.set(study.format == 1)
    try:
        data = design(rng, chunk.replicates, **chunk.settings)
    finally:
        sources.FORMAT_1.reset(token)
    if not isinstance(data, Mapping) or np.shape(data.get("effect", 0))[:1] != (chunk.replicates,):
        raise DataError("A design must return a dict whose 'effect' has a row per replicate.")
    for key in set(data) - set(_KEYS):
        raise unknown("key from the design,", key, _KEYS)
    others = {name: data.get(name) for name in _DATA}
    batch = make_batch(
        data["effect"], data.get("variance"), data.get("measure", "generic"), **others
    )
    return batch, _Truth(batch, {**chunk.settings, **data}, rng), int(rng.integers(2**62))


def fit(entrant: Entrant, batch: Batch) -> Fits:
    if entrant.complete_cases and batch.any_missing:
        effect = frozen(np.where(np.isnan(batch.variance), np.nan, batch.effect))
        batch = replace(batch, effect=effect, k=batch.k - batch.missing, missing=0 * batch.k)
    return entrant.model.fit_batch(batch)


def methods_for(study: Study, fits: Fits, name: str) -> list[str]:
    """Those asked for that this model has; its default if it has none of them or none is named."""
    available = fits.methods(name)
    asked = study.intervals.get(name)
    if study.format == 1:  # 0.1.0 had no calibrated method; its default comes next
        available = [method for method in available if method != "calibrated"]
    return (
        []
        if asked == []
        else [method for method in asked or () if method in available] or available[:1]
    )


def _rejections(rejected: Array, null: Array | bool) -> tuple[str, Array]:
    return "type1_error" if np.all(null) else "power", tallies.events(rejected)


def _estimates(fits: Fits, quantity: Quantity, truth: Array | None) -> Tallied:
    name = quantity.name
    values = fits.estimate(quantity.name)
    ok = ~np.isnan(values)
    yield name, "", "failed", tallies.events(~ok)
    if quantity.group == measures.PREDICTION:
        return
    yield name, "", "mean", tallies.moments(values[ok])
    if truth is not None:
        yield name, "", "error", tallies.moments((values - truth)[ok])
    bayesian = POSTERIOR in fits.inference.offers
    if name == "mu" or (name == "tau2" and not bayesian):
        se = (fits.se if name == "mu" else fits.tau2_se)[ok]
        yield name, "", "model_se", tallies.moments(se)
    if name != "mu":
        yield name, "", "estimates", tallies.histogram(values[ok])
    if name in ("tau2", "tau", "sigma2") or quantity.is_share:
        yield (
            name,
            "",
            "boundary",
            tallies.events(((values == 0) | (quantity.is_share & (values == 1)))[ok]),
        )


def _intervals(
    study: Study, label: str, fits: Fits, quantity: Quantity, truth: Array | None, seed: int
) -> Tallied:
    name = quantity.name
    options = {"seed": seed, "resamples": study.resamples, "widest_at_zero": study.widest_at_zero}
    recorded = (study.methods or {}).get(label, {}).get(name)
    chosen = methods_for(study, fits, name)
    if recorded and not set(chosen) <= set(recorded):  # a default has changed since
        chosen = [x for x in recorded if x in fits.methods(name)] or chosen
    for method in chosen:
        limits = fits.interval(name, method, study.level, **options)  # type: ignore[arg-type]
        ok = ~np.isnan(limits.lower) & ~np.isnan(limits.upper)
        lower = limits.lower[ok]
        upper = limits.upper[ok]
        width = np.where(upper == lower, 0.0, upper - lower)
        yield name, method, "failed", tallies.events(~ok)
        assert truth is not None
        true = truth[ok]
        yield (
            name,
            method,
            "coverage",
            tallies.events(((lower <= true) & (true <= upper))[~np.isnan(true)]),
        )
        yield name, method, "width", tallies.moments(width)
        yield name, method, "median_width", tallies.histogram(width)
        # A posterior's interval for tau never holds 0, so it is no test.
        if name == "mu" or (name == "tau2" and POSTERIOR not in fits.inference.offers):
            yield name, method, *_rejections((lower > 0) | (upper < 0), truth == 0)


def _tests(study: Study, fits: Fits, null: Array, seed: int) -> Tallied:
    found = fits.tests(study.tests, resamples=study.resamples or 1000, seed=seed)
    extra = [("Q", fits.test("Q"))] if "Q" in found else []
    for name, test in (*extra, *found.items()):
        ok = ~np.isnan(test.p)
        yield name, test.method, "failed", tallies.events(~ok)
        yield name, test.method, *_rejections(test.p[ok] < round(1.0 - study.level, 12), null)


def _agreement(study: Study, fits: Fits) -> Tallied:
    size = len(study.cutoffs) + 1
    for first, second in combinations(study.agreement, 2):
        both = np.array([fits.estimate(first), fits.estimate(second)])
        ok = ~np.isnan(both).any(axis=0)
        one, two = np.digitize(both[:, ok], study.cutoffs)
        table = np.bincount(one * size + two, minlength=size * size).reshape(size, size)
        yield f"{first} vs {second}", "", "failed", tallies.events(~ok)
        yield f"{first} vs {second}", "", "kappa", table.astype(float)


def _tallied(study: Study, label: str, fits: Fits, truth: _Truth, seed: int) -> Tallied:
    available = set(fits.quantities)
    for quantity in (QUANTITIES[name] for name in study.quantities if name in available):
        yield from _estimates(fits, quantity, truth.of(quantity))
        yield from _intervals(study, label, fits, quantity, truth.of(quantity), seed)
    if available.issuperset(study.agreement):
        yield from _agreement(study, fits)
    # The tests do not depend on the model, so they are listed once, under the first.
    if study.tests and label == next(iter(study.models)):
        yield from _tests(study, fits, truth.point.tau2 == 0, seed)
    scale = fits.inference.batch.scale
    if scale.is_ratio and scale.source is Source.TWO_RISKS:  # double-zero studies are left out
        yield "k", "", "mean", tallies.moments(1.0 * fits.k)


def run_chunk(study: Study, chunk: Chunk) -> dict[str, Array]:
    """Tallies, keyed by the JSON of [model, quantity, interval, name]."""
    found = {}
    study.register()
    compile_from_now_on()
    with serial(), quiet():
        batch, truth, seed = draw(study, chunk)
        for label, entrant in study.models.items():
            for *key, tally in _tallied(study, label, fit(entrant, batch), truth, seed):
                found[json.dumps([label, *key])] = tally
    return found
