"""A family's parameters beside mu and tau2, which are held by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

# The value of each name in `Family.parameters`. None where there are none, or none is given.
Others = Mapping[str, Any] | None

# The methods that are given them, and at which position after `self`.
_POSITIONS = {
    **dict.fromkeys(("variances", "variance_sums", "common"), 0),
    **dict.fromkeys(("at", "at_estimate", "weighted", "of_effects", "information"), 1),
    **dict.fromkeys(("weights", "study_effects", "observe"), 2),
    "resampled": 1,
    "draw": 4,
}


def each_of(others: Others, change: Callable[[Any], Any]) -> Others:
    """The same parameters, each changed in one way: taken by row, or given another axis."""
    if not isinstance(others, Mapping):  # None, or the bare value of a `second`
        return None if others is None else change(others)
    return {name: change(value) for name, value in others.items()}


def pass_second_alone(family: type, name: str) -> None:
    """A family that declares `second` has one such parameter, and its methods take it bare."""

    def bare(value: Any) -> Any:
        return value[name] if isinstance(value, Mapping) else value

    def adapted(method: Callable[..., Any], at: int) -> Callable[..., Any]:
        @wraps(method)
        def call(self: Any, *arguments: Any, **named: Any) -> Any:
            given = (bare(x) if position == at else x for position, x in enumerate(arguments))
            return method(self, *given, **named)

        return call

    for method, at in _POSITIONS.items():
        if inspect.isfunction(own := vars(family).get(method)):
            setattr(family, method, adapted(own, at))
