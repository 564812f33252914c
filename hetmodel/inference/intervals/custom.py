"""Interval methods that users write."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from hetmodel.arrays import Array
from hetmodel.errors import DataError, choose, warn
from hetmodel.families.base import KNOWN_VARIANCES
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.ratio import for_cv
from hetmodel.inference.intervals.variance import by_substitution
from hetmodel.inference.measures import QUANTITIES, RATIO, VARIANCE
from hetmodel.inference.numerics import z_value
from hetmodel.inference.registry import METHODS, RANDOM, Limits, Request, interval

F = TypeVar("F", bound=Callable[..., Any])
_ANGLES = 32


@dataclass(frozen=True)
class Custom:
    """All that another process needs in order to register the method."""

    quantity: str
    name: str
    function: Callable[[Array, Array, float], Any]
    vectorised: bool

    def register(self) -> None:
        group = QUANTITIES[self.quantity].group
        for taken in (x for g in _groups(group) for x in METHODS[g] if x.name == self.name):
            if taken.custom is None:
                raise DataError(f"{self.name!r} is one of hetmodel's methods. Choose another name.")
        details: dict[str, Any] = {"plain_only": True, "custom": self}
        if group == VARIANCE:
            by_substitution(self.name, **details)(self.limits)
            for_cv(self.name, KNOWN_VARIANCES, **details)(self._cv)
        else:
            register = interval(group, self.name, RANDOM, KNOWN_VARIANCES, **details)
            register(lambda e, request: self._located(e, request))

    def _located(self, e: Estimates, request: Request) -> Limits:
        return self.limits(e, request.level)

    def limits(self, e: Estimates, level: float) -> Limits:
        batch = e.batch
        variance = e.family.variances(None)
        limits = np.full((len(batch), 2), np.nan)
        failures = []
        if self.vectorised:
            limits.T[:] = self._pair(self.function(batch.effect, variance, level), len(batch))
        for r in () if self.vectorised else np.flatnonzero(batch.k > 1):
            effects = batch.effect[r, batch.present[r]]
            variances = variance[r, batch.present[r]]
            try:
                found = self.function(effects.copy(), variances.copy(), level)
            except Exception as error:
                if len(batch) == 1:
                    raise
                failures.append(error)
            else:
                limits[r] = self._pair(found)
        if failures:
            warn(f"{self.name} failed on some replicates, which count as failed: {failures[0]!r}")
        if (limits[:, 0] > limits[:, 1]).any():
            raise DataError(f"{self.name} gave a lower limit above its upper one. Swap them.")
        if self.quantity != "tau2":
            return Limits(limits)
        return Limits(np.maximum(limits, 0.0), [(limits[:, 0] < 0, "A limit is cut off at 0.")])

    def _pair(self, found: Any, *shape: int) -> Array:
        try:
            if (pair := np.array(found, dtype=float)).shape == (2, *shape):
                return pair
        except (TypeError, ValueError):
            pass
        each = "an array with a value per replicate" if shape else "a number"
        raise DataError(f"{self.name} must return (lower, upper), each {each}.")

    def _cv(self, e: Estimates, level: float) -> Limits:
        """PropImp over a grid of angles, with these limits for tau2 in place of the Q-profile's."""
        z = z_value(level)
        size = np.abs(e.mu)
        cv = np.column_stack([np.full(len(size), np.inf), np.zeros(len(size))])
        for angle in np.r_[1e-3, np.arange(1, _ANGLES + 1) * 0.5 * math.pi / _ANGLES]:
            tau = np.sqrt(self.limits(e, math.erf(z * math.sin(angle) / math.sqrt(2.0))).values)
            reach = z * math.cos(angle) * e.se
            cv[:, 0] = np.minimum(cv[:, 0], tau[:, 0] / (size + reach))
            cv[:, 1] = np.maximum(cv[:, 1], tau[:, 1] / (size - reach))
        cv[(z * e.se >= size) & ~np.isnan(cv[:, 0]), 1] = np.inf
        return Limits(cv)


def _groups(group: str) -> tuple[str, ...]:
    return (VARIANCE, RATIO) if group == VARIANCE else (group,)


def interval_method(quantity: str, name: str, *, vectorised: bool = False) -> Callable[[F], F]:
    """Register `function(effect, variance, level) -> lower, upper` as an interval method.

    Args:
        quantity: "mu", "prediction" or "tau2". Every ratio follows from limits for tau2.
        name: By which to ask for it. The same name again replaces your earlier method.
        vectorised: The function takes arrays of shape (replicates, studies), in which a NaN effect
            is no study.
    """
    quantity = choose("quantity", quantity, ("mu", "prediction", "tau2"))
    if not isinstance(name, str) or not name.strip():
        raise DataError(f"An interval method needs a name, not {name!r}.")

    def register(function: F) -> F:
        Custom(quantity, name, function, vectorised).register()
        return function

    return register
