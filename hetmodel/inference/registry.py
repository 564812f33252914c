"""What every kind of inference offers, and the register of interval methods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from hetmodel.arrays import Array
from hetmodel.errors import UnavailableError, listing, unknown
from hetmodel.families.base import CLUSTERS, FITTED_SIGMA2, Family
from hetmodel.families.parameters import Others
from hetmodel.inference import measures
from hetmodel.inference.measures import QUANTITIES, Quantity

T = TypeVar("T")

# What a way of fitting offers, beside what its family does. An interval method names its needs.
ESTIMATES = "point estimates"
RANDOM = "an estimate of tau2"
POSTERIOR = "a posterior"
_OF_THE_MODEL = (
    measures.MEAN,
    measures.PREDICTION,
    measures.VARIANCE,
    measures.RATIO,
    measures.LEVEL,
)
_MU = QUANTITIES["mu"]


class Request(NamedTuple):
    quantity: Quantity
    level: float = 0.95
    seed: int = 0
    resamples: int | None = None
    widest_at_zero: bool = False


class Limits(NamedTuple):
    values: Array  # (replicates, 2)
    notes: Sequence[tuple[Any, str]] = ()  # which replicates (or True), and what to say


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    function: Callable[[Any, Request], Limits]
    needs: frozenset[str]
    resamples: bool = False  # too slow to try by default in a simulation
    slow: bool = False  # takes milliseconds a fit
    plain_only: bool = False  # not defined with moderators
    caveat: str = ""  # where it is known to cover too little
    custom: Any = None  # a user's own, as it was given


METHODS: dict[str, list[Method]] = {}  # by group of quantities


def interval(group: str, name: str, *needs: str, **details: Any) -> Callable[[T], T]:
    """Register an interval method for a group of quantities, wherever its needs are offered."""

    def register(function: T) -> T:
        method = Method(name, function, frozenset(needs), **details)  # type: ignore[arg-type]
        others = (x for x in METHODS.get(group, ()) if (x.name, x.needs) != (name, method.needs))
        METHODS[group] = [*others, method]
        _offered.cache_clear()
        return function

    return register


@cache
def _offered(
    group: str, offers: frozenset[str], plain: bool, *first: str | None
) -> dict[str, Method]:
    found = {
        x.name: x
        for x in METHODS.get(group, ())
        if x.needs <= offers and (plain or not x.plain_only)
    }
    return {name: found[name] for name in first if name in found} | found


class Inference(ABC):
    """Estimates and limits for each replicate of a batch."""

    chosen: Mapping[str, str] = {}  # the methods that stand in for the defaults, by quantity

    _residual: Any = None

    def __init__(self, family: Family) -> None:
        self.family = family
        self.batch = family.batch
        self._cache: dict[Hashable, Any] = {}

    @property
    @abstractmethod
    def offers(self) -> frozenset[str]: ...

    @property
    def residual(self) -> Self:
        """The fit that answers for the variances. All contrasts of a regression share one."""
        return self._residual or self

    def using(self, chosen: Mapping[str, str]) -> Self:
        """A copy with these defaults. Where a method is not to be had, the usual one stays."""
        other = object.__new__(type(self))
        kept = {k: x for k, x in self._cache.items() if not (type(k) is tuple and k[0] == "row")}
        vars(other).update(vars(self), chosen={**self.chosen, **chosen}, _cache=kept)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def mean_limits(self, name: str | None, request: Request) -> Limits:
        """An interval for mu, which those of other quantities lean on. Do not change it."""
        method = self.method(_MU, name)
        request = Request(_MU, *request[1:])
        return self.cached((method, *request[1:]), lambda: method.function(self, request))

    @abstractmethod
    def parameter(self, quantity: Quantity) -> Array:
        """The estimate of a quantity that is a function of the model's parameters."""

    @abstractmethod
    def mean_se(self) -> Array:
        """The standard error, or posterior standard deviation, of mu."""

    def other_estimates(self) -> Others:
        """Of the family's parameters beside mu and tau2."""
        return {name: self.parameter(QUANTITIES[name]) for name in self.family.parameters} or None

    def statistic(self, quantity: Quantity) -> Array:
        return quantity.function(self.family)

    def estimate(self, quantity: Quantity) -> Array:
        if quantity.is_residual and self._residual:
            return self.residual.estimate(quantity)
        if quantity.name not in self._cache:
            self.require(quantity)
            modelled = quantity.group in (*_OF_THE_MODEL, measures.SIGMA2)
            values = self.parameter(quantity) if modelled else self.statistic(quantity)
            values.setflags(write=False)
            self._cache[quantity.name] = values
        return self._cache[quantity.name]

    def obstacle(self, quantity: Quantity) -> str | None:
        """Why this quantity cannot be given, if it cannot."""
        key = ("obstacle", quantity.name)
        if key not in self._cache:
            self._cache[key] = self._obstacle(quantity)
        return self._cache[key]

    def _obstacle(self, quantity: Quantity) -> str | None:
        if quantity.group == measures.SIGMA2 and FITTED_SIGMA2 not in self.family.offers:
            return "only Sangnawakij, or Bayesian with missing variances, estimates it"
        return quantity.obstacle(self.family)

    def require(self, quantity: Quantity) -> None:
        if reason := self.obstacle(quantity):
            raise UnavailableError(f"{quantity.name} is not available: {reason}.")

    def quantities(self) -> list[Quantity]:
        levels = CLUSTERS in self.family.offers
        return [
            quantity
            for quantity in QUANTITIES.values()
            if (levels or quantity.group != measures.LEVEL) and not self.obstacle(quantity)
        ]

    def methods(self, quantity: Quantity) -> dict[str, Method]:
        """The interval methods, the default first."""
        first = self.chosen.get(quantity.name), self.family.defaults.get(quantity.group)
        return _offered(quantity.group, self.offers, self.batch.design is None, *first)

    def method(self, quantity: Quantity, name: str | None) -> Method:
        self.require(quantity)
        methods = self.methods(quantity)
        if not methods:
            remedy = "See test() for its p-value." if quantity.group == measures.STATISTIC else ""
            raise UnavailableError(f"{quantity.name} has no interval here. {remedy}".strip())
        if name is None:
            return next(iter(methods.values()))
        if name in methods:
            return methods[name]
        if any(x.name == name for x in METHODS[quantity.group]):
            raise UnavailableError(
                f"The {name!r} interval for {quantity.name} has no meaning under this model. "
                f"Choose from: {listing(methods, 20)}."
            )
        raise unknown(f"interval method for {quantity.name},", name, methods)


def around(centre: Array, reach: Any) -> Array:
    limits = np.empty((len(centre), 2))
    limits[:, 0] = centre - reach
    limits[:, 1] = centre + reach
    return limits
