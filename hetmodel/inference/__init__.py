"""From a family's likelihood to estimates, intervals and tests, on arrays.

`estimates` holds a fit's parameters, and `measures` the quantities that follow from them.
`registry` finds the `intervals` that a family can have, and `limits` gives one with its `caveats`.
"""

# Importing these registers their quantities and interval methods. Tables keep this order.
# isort: off
from hetmodel.inference.measures import by_level, q_statistics  # noqa: F401
from hetmodel.inference.intervals.calibrated import known, missing  # noqa: F401
from hetmodel.inference.intervals import cr2, by_level as level_intervals  # noqa: F401
from hetmodel.inference.intervals import q_statistics as q_intervals  # noqa: F401
