"""The `calibrated` intervals where some variances, or all, are missing.

The methods are ours. With no variance known they rest on the restricted likelihood; with some
known, on the Q-profile of the imputed variances, with F in place of chi-square. Limits have the
shape (replicates, 2).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import special

from hetmodel.arrays import Array, frozen
from hetmodel.families import imputed_family
from hetmodel.families.base import FILLED, FITTED_SIGMA2, Family
from hetmodel.families.parameters import each_of
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.calibrated.known import around_the_mean, mixed_limits
from hetmodel.inference.intervals.mean import TAILS
from hetmodel.inference.intervals.profile import Region, ScaledRegion
from hetmodel.inference.intervals.ratio import for_cv, propagated, with_edges
from hetmodel.inference.intervals.variance import EMPTY
from hetmodel.inference.measures import MEAN, PREDICTION, QUANTITIES, VARIANCE, Point
from hetmodel.inference.numerics import bracketed_root, z_value
from hetmodel.inference.registry import RANDOM, Limits, Request, interval
from hetmodel.kernels.normal import profile
from hetmodel.kernels.normal.calibrated import limits_without_variances
from hetmodel.kernels.runtime.threads import each

_ONE_SIGMA2 = (
    "With no variance reported this assumes one SD for all studies. Where SDs differ as real ones "
    "do, it covers too little from about 15 studies up."
)
_POOLED = (
    "Where SDs differ, this sets tau2 against the pooled variance of the studies that report one, "
    "taken as known, and so can cover far too little."
)
_Rows = Callable[[Family, Array], Array]


def _none_known(e: Estimates) -> Array:
    return e.batch.missing == e.batch.k


def _by_rows(e: Estimates, without: _Rows, with_some: _Rows, width: int = 2) -> Array:
    """Each function gets the family of its replicates, and their positions."""
    out = np.full((len(e.batch), width), np.nan)
    none = _none_known(e)
    usable = ~np.isnan(e.tau2)
    if len(rows := np.flatnonzero(none & usable)):
        out[rows] = without(e.family.like(e.batch.take(rows)), rows)
    if len(rows := np.flatnonzero(~none & usable)):
        out[rows] = with_some(imputed_family(e.batch.take(rows)), rows)
    return out


@cache
def _shares(count: int) -> Array:
    """Gauss-Jacobi nodes on (0, 1), whose weights hold the Beta(1, 1/8) prior."""
    x, weights = special.roots_jacobi(count, -7.0 / 8.0, 0.0)
    return frozen([0.5 * (x + 1.0), weights])


def _mean_or_new_effect(e: Estimates, new: bool, level: float, width: int = 2) -> Array:
    def without(family: Family, rows: Array) -> Array:
        batch = family.batch
        out = np.full((width, len(rows)), np.nan)
        nodes = _shares(64 if batch.k.max() <= 40 else 256)
        arguments = (1.0 * new, 0.5 - 0.5 * level, out)
        batch.run(limits_without_variances, 200, nodes, *arguments)
        return out.T

    def with_some(family: Family, rows: Array) -> Array:
        return mixed_limits(family.batch, ~family.fitted, new, level, width)

    return e.cached(("located", new, level, width), lambda: _by_rows(e, without, with_some, width))


@interval(MEAN, "calibrated", RANDOM, FITTED_SIGMA2)
def _mean(e: Estimates, request: Request) -> Limits:
    return Limits(_mean_or_new_effect(e, False, request.level).copy())


TAILS[_mean] = lambda e: _mean_or_new_effect(e, False, 0.95, 3)[:, 2]


@interval(PREDICTION, "calibrated", RANDOM, FITTED_SIGMA2)
def _prediction(e: Estimates, request: Request) -> Limits:
    return Limits(around_the_mean(e, _mean_or_new_effect(e, True, request.level), request.level))


def _f_probability(family: Family, tau2: Array) -> Array:
    """P(F <= Q(tau2) / df), on degrees of freedom that allow for the imputation.

    The first are for the scatter of the unknown variances, the second for the error in their mean.
    """
    batch = family.batch
    imputed, scatter, count = family.imputation()
    variance = np.where(imputed, batch.variance, 0.0)[:, imputed.any(axis=0)]
    q = batch.at(tau2).q

    def block(rows: slice) -> Array:
        own = variance[rows].T[:, :, None]
        part = own / np.maximum(own + tau2[rows], 1e-300)
        k, df, spread = (x[rows, None] for x in (batch.k, batch.df, scatter))
        first = df / (1.0 + 1.5 * spread * np.square(part).sum(axis=0) / k)
        second = 2.0 * count[rows, None] / (spread * np.square(part.sum(axis=0) / k) + 1e-9)
        return special.fdtr(first, np.maximum(second, 1.0), q[rows] / df)

    size = max(40_000 // (tau2.shape[1] * max(variance.shape[1], 8)), 1)
    return np.concatenate(each(block, [slice(at, at + size) for at in range(0, len(q), size)]))


def f_profile(family: Family, level: float) -> Array:
    """The outermost tau2 at which `_f_probability` reaches each tail; it need not fall steadily."""
    batch = family.batch
    tail = 0.5 - 0.5 * level
    variance = np.where(batch.present, batch.variance, np.nan)
    least = 1e-3 * np.nanmin(variance, axis=1)
    most = np.nanmax(variance, axis=1)
    top = (batch.common.q * most + most)[:, None]
    while (short := _f_probability(family, top) > 0.1 * tail).any() and top.max() < 1e250:
        top = np.where(short, 16.0 * top, top)
    logs = np.log(least)[:, None] + np.log(top / least[:, None]) * np.linspace(0.0, 1.0, 40)
    scan = np.column_stack([0.0 * least, np.exp(logs)])
    goals = np.array([1.0 - tail, tail])
    p = _f_probability(family, scan)
    last = scan.shape[1] - 1
    left = np.column_stack([(p < goals[0]).argmax(1) - 1, last - (p > goals[1])[:, ::-1].argmax(1)])
    zero = np.column_stack([left[:, 0] < 0, ~(p > goals[1]).any(axis=1)])
    left = np.clip(left, 0, last - 1)
    a, b = (np.take_along_axis(scan, left + step, 1) for step in (0, 1))
    fa, fb = (
        special.ndtri(np.take_along_axis(p, left + x, 1)) - special.ndtri(goals) for x in (0, 1)
    )
    root = bracketed_root(
        lambda x: special.ndtri(_f_probability(family, x)) - special.ndtri(goals), a, fa, b, fb
    )
    return np.where(np.isnan(p[:, :1]), np.nan, np.where(zero, 0.0, root))


def _regions(
    e: Estimates, family: Family, level: float, limits: Callable[[Region], Array]
) -> Array:
    """Over the restricted likelihood's region, with its cut times k / (k - 1).

    With one residual degree of freedom that likelihood is flat, and the full one stands in.
    """
    df = family.batch.df

    def region(restricted: bool) -> Region:
        return e.cached(
            ("scaled", restricted, level),
            lambda: ScaledRegion(family, restricted, level, (df + 1.0) / df),
        )

    found = limits(region(True))
    if (df == 1).any():
        found = np.where(df[:, None] == 1, limits(region(False)), found)
    return found


def _tau2_limits(e: Estimates, family: Family, level: float) -> Array:
    return e.residual.cached(("f-profile", level), lambda: f_profile(family, level))


@interval(VARIANCE, "calibrated", RANDOM, FILLED)
@interval(VARIANCE, "calibrated", RANDOM, FITTED_SIGMA2)
def _variance(e: Estimates, request: Request) -> Limits:
    function = request.quantity.function
    level = request.level
    none = _none_known(e)
    empty = np.zeros(len(e.batch), bool)

    def without(family: Family, rows: Array) -> Array:
        def measure(tau2: Array, sigma2: Array | None) -> Array:
            return function(Point(family, None, tau2, {"sigma2": sigma2}))

        return _regions(e, family, level, lambda region: region.limits(measure=measure))

    def with_some(family: Family, rows: Array) -> Array:
        tau2 = _tau2_limits(e, family, level)
        empty[rows] = tau2[:, 1] == 0
        return function(
            Point(e.family, None, tau2, each_of(e.point.others, lambda x: x[rows]), rows)
        )

    limits = _by_rows(e, without, with_some)
    population = request.quantity.name in ("J2", "I2_A") and not e.batch.scale.individuals
    notes = [(empty, EMPTY), (none & (e.batch.k >= 15), _ONE_SIGMA2)]
    return Limits(limits, [*notes, (~none & e.family.fitted & population, _POOLED)])


@for_cv("calibrated", FILLED)
@for_cv("calibrated", FITTED_SIGMA2)
def _ratio_limits(e: Estimates, level: float) -> Limits:
    """PropImp, from the calibrated intervals for tau2 and for mu."""
    z = z_value(level)
    size = np.abs(e.mu)
    mu = QUANTITIES["mu"]
    mean = e.mean_limits("calibrated", Request(mu, level)).values
    reach = np.abs(mean - e.mu[:, None]).max(axis=1)

    def without(family: Family, rows: Array) -> Array:
        se = reach[rows] / z / np.sqrt(1.0 + 1.0 / family.batch.df)  # as the region is wider
        return _regions(e, family, level, lambda x: x.limits(profile.RATIO, mean=size[rows], se=se))

    def with_some(family: Family, rows: Array) -> Array:
        tau2 = _tau2_limits(e, family, level)
        return propagated(
            partial(_f_probability, family), tau2, size[rows], reach[rows], level, rounds=3
        )

    cv, notes = with_edges(_by_rows(e, without, with_some), reach >= size)
    return Limits(cv, [*notes, (_none_known(e) & (e.batch.k >= 15), _ONE_SIGMA2)])
