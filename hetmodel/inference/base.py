"""What every kind of inference offers, and the register of interval methods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hetmodel.data.batch import Batch
from hetmodel.errors import UnavailableError, listing, unknown
from hetmodel.inference import measures
from hetmodel.inference.measures import QUANTITIES, Quantity
from hetmodel.kernels.jit import Array

T = TypeVar("T")

# Kinds of model: the variances are known; sigma2 is estimated with tau2; tau2 is 0; a posterior.
KNOWN, JOINT, COMMON, POSTERIOR = "known", "joint", "common", "posterior"
EVERY_KIND = (KNOWN, JOINT, COMMON, POSTERIOR)
_OF_THE_MODEL = (measures.MEAN, measures.PREDICTION, measures.VARIANCE, measures.RATIO)


class Request(NamedTuple):
    quantity: Quantity
    level: float = 0.95
    seed: int = 0
    resamples: int | None = None
    widest_at_zero: bool = False


class Limits(NamedTuple):
    values: Array  # (replicates, 2)
    notes: Sequence[tuple[Any, str]] = ()  # which replicates (or True), and what to say


@dataclass(frozen=True)
class Method:
    name: str
    function: Callable[[Any, Request], Limits]
    resamples: bool = False  # too slow to try by default in a simulation
    plain_only: bool = False  # not defined with moderators
    caveat: str = ""  # where it is known to cover too little


METHODS: dict[tuple[str, str], dict[str, Method]] = {}


def interval(
    family: str, name: str, kinds: Sequence[str], *, default: Sequence[str] = (), **details: Any
) -> Callable[[T], T]:
    """Register an interval method for a family of quantities, under some kinds of model."""

    def register(function: T) -> T:
        for kind in kinds:
            method = {name: Method(name, function, **details)}  # type: ignore[arg-type]
            others = METHODS.get((family, kind), {})
            METHODS[family, kind] = method | others if kind in default else others | method
        return function

    return register


class Inference(ABC):
    """Estimates and limits for each replicate of a batch."""

    kind: str

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._cache: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    @abstractmethod
    def parameter(self, quantity: Quantity) -> Array:
        """The estimate of a quantity that is a function of the model's parameters."""

    @abstractmethod
    def mean_se(self) -> Array:
        """The standard error, or posterior standard deviation, of mu."""

    def statistic(self, quantity: Quantity) -> Array:
        return quantity.function(self.batch)

    def estimate(self, quantity: Quantity) -> Array:
        if quantity.name not in self._cache:
            self.require(quantity)
            modelled = quantity.family in (*_OF_THE_MODEL, measures.SIGMA2)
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
        if quantity.family == measures.SIGMA2 and not self.batch.joint:
            return "only Sangnawakij, or Bayesian with missing variances, estimates it"
        return quantity.obstacle(self.batch)

    def require(self, quantity: Quantity) -> None:
        if reason := self.obstacle(quantity):
            raise UnavailableError(f"{quantity.name} is not available: {reason}.")

    def quantities(self) -> list[Quantity]:
        return [quantity for quantity in QUANTITIES.values() if not self.obstacle(quantity)]

    def methods(self, quantity: Quantity) -> dict[str, Method]:
        """The interval methods, the default first."""
        found = METHODS.get((quantity.family, self.kind), {})
        if self.batch.design is None:
            return found
        return {name: method for name, method in found.items() if not method.plain_only}

    def method(self, quantity: Quantity, name: str | None) -> Method:
        self.require(quantity)
        methods = self.methods(quantity)
        if not methods:
            remedy = "See test() for its p-value." if quantity.family == measures.STATISTIC else ""
            raise UnavailableError(f"{quantity.name} has no interval here. {remedy}".strip())
        if name is None:
            return next(iter(methods.values()))
        if name in methods:
            return methods[name]
        if any(
            name in found for (family, _), found in METHODS.items() if family == quantity.family
        ):
            raise UnavailableError(
                f"The {name!r} interval for {quantity.name} has no meaning under this model. "
                f"Choose from: {listing(methods, 20)}."
            )
        raise unknown(f"interval method for {quantity.name},", name, methods)


def quiet() -> Any:
    """Division by zero and NaN are how the edges of the measures are expressed."""
    return np.errstate(divide="ignore", invalid="ignore", over="ignore")


def around(centre: Array, reach: Any) -> Array:
    limits = np.empty((len(centre), 2))
    limits[:, 0], limits[:, 1] = centre - reach, centre + reach
    return limits
