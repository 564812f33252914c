"""The mean and tau2, as the unreported SDs go from half to twice the reported ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from hetmodel.analysis.missing import FACTORS, MissingSensitivity
from hetmodel.errors import DataError, expect
from hetmodel.output.render import level_text
from hetmodel.report.plots import canvas
from hetmodel.report.plots.canvas import BLUE, RED


def missing_sensitivity(result: MissingSensitivity, *, ax: Any = None) -> Any:
    """Two panels, each with the factor at which its interval starts or ceases to hold 0.

    Args:
        result: From `hetmodel.missing_sensitivity`.
        ax: A pair of axes.
    """
    expect(result, MissingSensitivity, "This plot", "the result of hetmodel.missing_sensitivity")
    table = result.scaled(np.geomspace(0.5, 2.0, 61))
    panels = canvas.figure((8.0, 3.4)).subplots(1, 2) if ax is None else np.ravel(ax)
    if len(panels) != 2:
        raise DataError("This plot has 2 panels; give that many axes.")
    for panel, name in zip(panels, ("mu", "tau2"), strict=True):
        canvas.axes(panel).set_xscale("log")
        band = table.index, table[f"{name}_lower"], table[f"{name}_upper"]
        text = f"{level_text(result.level)} interval"
        panel.plot(table.index, table[name], color=BLUE, label="Estimate")
        panel.fill_between(*band, color=BLUE, alpha=0.2, linewidth=0, label=text)
        if (factor := result.tipping.get(name)) is not None:
            panel.axvline(factor, color=RED, linestyle="--", label=f"Changes at {factor:.2f}")
        panel.set_xticks(FACTORS, [f"{x:g}" for x in FACTORS])
        panel.set_xticks([], minor=True)
        if name == "mu":
            canvas.effect_axis(panel, result.studies.scale, "y")
        canvas.label(
            panel, "Unreported SDs over the reported ones", "τ²" if name == "tau2" else None
        )
        canvas.legend(panel, 2)
    return panels
