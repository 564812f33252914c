"""With clusters: the measures at each level, and their intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hetmodel.families.base import CLUSTERS, Family
from hetmodel.families.clustered import Clustered
from hetmodel.inference.base import RANDOM, Limits, Request, interval
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.likelihood import critical, region
from hetmodel.inference.measures import LEVEL, QUANTITIES, Point, quantity
from hetmodel.inference.numerics import bracketed_root
from hetmodel.kernels.jit import Array
from hetmodel.kernels.multilevel import BETWEEN, BOTH, WITHIN

# Each measure of one level's variance (Nakagawa and Santos 2012; Yang, Noble et al. 2025).
_MEASURES: dict[str, Callable[[Point, Any], Any]] = {
    "tau2": lambda p, part: part,
    "I2": lambda p, part: part / (p.tau2 + p.typical),
    "J2": lambda p, part: part / (p.tau2 + p.among_individuals),
    "CV_B": lambda p, part: np.sqrt(part) / np.abs(p.mu),
    "M1": lambda p, part: np.sqrt(part) / (np.sqrt(p.tau2) + np.abs(p.mu)),
    "M2": lambda p, part: part / (p.tau2 + np.square(p.mu)),
}
OF_THE_MEAN = tuple(f"{x}_{y}" for x in ("CV_B", "M1", "M2") for y in ("between", "within"))


def _register(name: str, level: str) -> None:
    total = QUANTITIES[name]

    def obstacle(family: Family) -> str | None:
        return total.obstacle(family) if CLUSTERS in family.offers else "it needs clusters"

    def function(p: Point) -> Any:
        part = p.second if level == "within" else np.maximum(p.tau2 - p.second, 0.0)
        return _MEASURES[name](p, part)

    meaning = f"As {name}, for the variance {level} clusters."
    quantity(f"{name}_{level}", LEVEL, meaning, is_share=total.is_share, obstacle=obstacle)(
        function
    )


for _name in _MEASURES:
    _register(_name, "between")
    _register(_name, "within")


def _family(e: Estimates) -> Clustered:
    assert isinstance(e.family, Clustered)
    return e.family


def _layer(e: Estimates) -> int:
    return 6 if e.estimator.restricted else 5


def _own(e: Estimates, held: int, cut: Array) -> tuple[Array, Array]:
    """The profile interval for one level's variance, and the log-likelihood's top."""

    def height(x: Array) -> Array:
        return _family(e).surface(held, *((x, 0.0) if held == BETWEEN else (0.0, x)))[_layer(e)]

    return e.cached(("level", held, cut.tobytes()), lambda: region(e, held, height, cut))


def _points(e: Estimates, cut: Array) -> tuple[Array, Array, Array]:
    """Points that fill the likelihood region to its edge, and the share of z that each leaves."""
    family, layer = _family(e), _layer(e)
    (ends, top), far = _own(e, WITHIN, cut), np.square(40.0 * family.span)[:, None]
    low, high = np.sqrt(np.minimum(ends, far)).T[:, :, None]
    within = np.square(low + (high - low) * np.sin(np.linspace(0.0, 0.5 * np.pi, 41)) ** 2)
    best, floor = family.surface(WITHIN, 0.0, within), (top - 0.5 * cut)[:, None]

    def gap(sd: Array) -> Array:
        return family.surface(BOTH, sd * sd, within)[layer] - floor

    edges = []
    for end in np.sqrt(np.minimum(_own(e, BETWEEN, cut)[0], far)).T[:, :, None] + 0.0 * within:
        root = bracketed_root(gap, end, outer := gap(end), np.sqrt(best[7]), best[layer] - floor, 8)
        edges.append(np.where(outer >= 0, end, root)[:, :, None])
    between = np.square(
        edges[0] + (edges[1] - edges[0]) * np.sin(np.linspace(0.0, 0.5 * np.pi, 13)) ** 2
    )
    between, within = between.reshape(len(top), -1), np.repeat(within, 13, axis=1)
    room = (family.surface(BOTH, between, within)[layer] - floor) / (0.5 * cut[:, None])
    return between, within, np.sqrt(np.clip(room, 0.0, 1.0))


def _level_limits(calibrated: bool) -> Callable[[Estimates, Request], Limits]:
    def limits(e: Estimates, request: Request) -> Limits:
        name, cut = request.quantity.name, critical(e, request.level, calibrated)
        if name.startswith("tau2"):
            return Limits(_own(e.residual, BETWEEN if name == "tau2_between" else WITHIN, cut)[0])
        shared = e.residual
        between, within, left = shared.cached(
            ("points", cut.tobytes()), lambda: _points(shared, cut)
        )
        mu = QUANTITIES["mu"]
        mean = e.mean_limits("cr2", Request(mu, request.level)).values
        size, reach = np.abs(e.mu)[:, None], 0.5 * np.diff(mean) * left
        lower, upper = (
            request.quantity.function(Point(e.family, np.maximum(x, 0.0), between + within, within))
            for x in (size + reach, size - reach)
        )
        return Limits(
            np.column_stack([np.fmin.reduce(lower, axis=1), np.fmax.reduce(upper, axis=1)])
        )

    return limits


interval(LEVEL, "calibrated", RANDOM, CLUSTERS)(_level_limits(True))
interval(LEVEL, "profile", RANDOM, CLUSTERS)(_level_limits(False))
