"""The quantities that a fit can give, each defined once.

`definitions` has the functions of the model's parameters, `by_level` those for each level of
clusters, and `q_statistics` the statistics of the data alone.
"""

from hetmodel.inference.measures.definitions import (
    LEVEL,
    MEAN,
    PREDICTION,
    QUANTITIES,
    RATIO,
    SIGMA2,
    STATISTIC,
    VARIANCE,
    Point,
    Quantity,
    adjusted_size,
    from_cv,
    needs_sizes,
    quantity,
    quantity_named,
)

__all__ = [
    "LEVEL",
    "MEAN",
    "PREDICTION",
    "QUANTITIES",
    "RATIO",
    "SIGMA2",
    "STATISTIC",
    "VARIANCE",
    "Point",
    "Quantity",
    "adjusted_size",
    "from_cv",
    "needs_sizes",
    "quantity",
    "quantity_named",
]
