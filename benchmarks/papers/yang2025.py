"""Figures 3, 5, 7 and F1 of Yang et al. (2025): I2 grows with the sample size; I2_A does not."""

from benchmarks.common import pick, run, save, show
from hetmodel.report.plots.canvas import figure

FIGURES = {
    "3": {"kind": "MEAN", "sigma2": 100, "tau2": [9, 90]},
    "F1": {"kind": "MEAN", "sigma2": {"gamma": [25, 4]}, "tau2": [9, 90]},
    "5": {"kind": "MD", "sigma2": 1, "tau2": [0.09, 0.9]},
    "7": {"kind": "SMD", "tau2": [0.09, 0.9]},
}
MEASURES, SIZES = ("I2_A", "I2_ANOVA", "I2"), (10, 30, 50, 70, 90)

rows, grid = [], figure((11, 9)).subplots(4, 4, sharex=True, sharey=True)
for panels, (name, design) in zip(grid, FIGURES.items(), strict=True):
    design |= {"k": [3, 10], "n": [{"multiples": n} for n in SIZES]}
    table = run(design, models=["DL"], quantities=MEASURES, intervals=dict.fromkeys(MEASURES, ()))
    for ax, ((tau2, k), part) in zip(panels, table.groupby(["tau2", "k"]), strict=True):
        target = tau2 / (tau2 + (100 if tau2 > 1 else 1))
        rows.append({"figure": name, "k": k, "published line": f"{target:.3f}"})
        ax.axhline(target, color="black", linewidth=0.8)
        ax.set_title(f"Figure {name}: k = {k}, tau2 = {tau2}", fontsize=9)
        for shift, (measure, colour) in enumerate(
            zip(MEASURES, ("#D55E00", "#009E73", "#0072B2"), strict=True)
        ):
            q1, mean, q3 = (
                [pick(part, n=f"multiples({n})", quantity=measure, metric=m)[0] for n in SIZES]
                for m in ("q1", "mean", "q3")
            )
            x = [n + 4 * (shift - 1) for n in SIZES]
            ax.vlines(x, q1, q3, colour, linewidth=5, alpha=0.4)
            ax.plot(x, mean, "osD"[shift], color=colour, markersize=4, label=measure)
            rows[-1][f"mean {measure}, n = 10 to 90"] = f"{mean[0]:.3f} to {mean[-1]:.3f}"
grid[0, 0].figure.legend(
    *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
)
grid[0, 0].figure.supxlabel("n (study i has i times n people in each arm)", fontsize=9)
show("yang", rows)
save(grid, "yang2025")
