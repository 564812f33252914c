"""With clusters: each measure for the variance between them, and for that within them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hetmodel.families.base import CLUSTERS, Family
from hetmodel.inference.measures import LEVEL, QUANTITIES, Point, quantity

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
        assert p.others is not None
        within = p.others["tau2_within"]
        part = within if level == "within" else np.maximum(p.tau2 - within, 0.0)
        return _MEASURES[name](p, part)

    meaning = f"As {name}, for the variance {level} clusters."
    quantity(f"{name}_{level}", LEVEL, meaning, is_share=total.is_share, obstacle=obstacle)(
        function
    )


for _name in _MEASURES:
    _register(_name, "between")
    _register(_name, "within")
