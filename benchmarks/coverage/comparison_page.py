"""The table and the figures of docs/choosing.md, from the results of comparison.py."""

import pandas as pd

from benchmarks.common import DOCS, save, show
from hetmodel.report.plots import canvas

ADVISED = {"rare events": "GLMM", "clusters": "multilevel"}
ADVISED |= dict.fromkeys(("half the SDs missing", "all SDs missing"), "Sangnawakij")
HEADERS = {
    "mu": "mean",
    "prediction": "prediction",
    "tau2": "τ²",
    "I2_A": "I²_A",
    "J2": "J²",
    "M1": "M1",
}
TWINS = ("DL", "MH-random")  # which the table leaves out, as they follow REML


def figure(table, quantity, others):
    """The least coverage over tau2, against the number of studies, for each kind of data."""
    made = canvas.figure((9.5, 7.2))
    panels = made.subplots(3, 3, sharex=True, sharey=True).ravel()
    rows, handles = table[table["quantity"] == quantity], {}
    for ax, (kind, part) in zip(panels, rows.groupby("data", sort=False), strict=True):
        own = part[part["model"] == (model := ADVISED.get(kind, "REML"))]
        posteriors = [x for x in part["model"].unique() if x.startswith("Bayesian")]
        lines = {
            "default": own[own["default"]],
            "posterior": part[part["model"].isin(posteriors[-1:])],
        }
        lines |= {name: own[(own["interval"] == x) & ~own["default"]] for x, name in others.items()}
        canvas.axes(ax).axhline(95, color=canvas.GREY, linestyle="--", linewidth=0.8)
        for (name, found), colour, marker in zip(
            lines.items(), canvas.COLOURS, canvas.MARKERS, strict=False
        ):
            if len(least := 100 * found.groupby("k")["coverage"].min()):
                (handles[name],) = ax.plot(least, marker=marker, markersize=4, color=colour)
        ax.set(xscale="log", ylim=(48, 101))
        ax.set_xticks([2, 3, 5, 10, 30], ["2", "3", "5", "10", "30"])
        ax.minorticks_off()
        canvas.label(ax, title=f"{canvas.capital(kind)} ({model})")
    made.supxlabel("Studies, or clusters", fontsize=10)
    made.supylabel(
        f"Least coverage for the {HEADERS[quantity]}, %".replace("the τ", "τ"), fontsize=10
    )
    made.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    save(panels, f"comparison-{quantity}")


def show_all(table):
    usual, rows = table[table["default"] & ~table["model"].isin(TWINS)], []
    for (kind, model), part in usual.groupby(["data", "model"], sort=False):
        least = 100 * part.groupby("quantity")["coverage"].min()
        cells = {y: f"{least[x]:.1f}" if x in least else "" for x, y in HEADERS.items()}
        cells = {name: f"**{x}**" if x and float(x) < 90 else x for name, x in cells.items()}
        means = part[part["quantity"] == "mu"]
        bias = max(means.loc[means["k"] == 30, "bias"], key=abs)
        rows.append({"data": kind, "model": model} | cells | {"bias": f"{bias:z.2f}"})
    show("comparison", rows)
    figure(table, "mu", {"wald": "information matrix (Wald)", "calibrated": "calibrated"})
    figure(table, "prediction", {"normal": "information matrix (normal)", "hts": "hts"})
    figure(table, "tau2", {"wald": "information matrix (Wald)"})


if __name__ == "__main__":
    show_all(pd.read_csv(DOCS / "comparison.csv"))
