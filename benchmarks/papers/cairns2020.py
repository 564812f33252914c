"""Table 2, Figures 3 to 5 and Table 4 of Cairns and Prendergast (2020), with our `pivot` added."""

import hetmodel as hm
from benchmarks.common import beside, pick, published, run, save, show

METHODS = ["wald", "alpha-adjusted", "propimp", "pivot"]
RUN = {"models": ["DL"], "quantities": ["M1"], "intervals": {"M1": METHODS}, "widest_at_zero": True}
TAUS = [0.2, 0.4, 0.6, 0.8]
# Table 3 of the paper.
ZHU = [
    9,
    23,
    8,
    8,
    7,
    34,
    19,
    32,
    22,
    27,
    30,
    19,
    32,
    55,
    1,
    16,
    25,
    76,
    23,
    13,
    20,
    36,
    10,
    7,
    22,
    28,
    23,
    76,
    76,
    91,
    8,
    46,
    63,
    19,
    11,
]


def table_2(n):
    names, rows = ["I2", "CV_B", "M1", "M2"], {}
    design = {
        "kind": "SMD",
        "k": 10,
        "n": n,
        "mu": [0.2, 0.5, 0.8],
        "tau": [0.0, 0.4, 0.8],
        "corrected": False,
    }
    table = run(design, models=["DL"], quantities=names, intervals=dict.fromkeys(names, ()))
    for given in published("cairns2020_table2").to_dict("records"):
        which = {name: given[name] for name in ("mu", "tau", "quantity")}
        decimals, factor = (1, 100) if given["quantity"] == "I2" else (2, 1)
        found = {metric: pick(table, metric=metric, **which) for metric in ("q1", "median", "q3")}
        # The paper has 1,000 replicates to our 10,000.
        cells = (
            beside(value, mcse * 5.5**0.5, given[metric], decimals, factor)
            for metric, (value, mcse) in found.items()
        )
        rows.setdefault(
            (given["mu"], given["quantity"]), {"mu": given["mu"], "measure": given["quantity"]}
        )[f"tau = {given['tau']}"] = ", ".join(cells)
    return list(rows.values())


def figures():
    design = {
        "kind": "SMD",
        "n": 30,
        "k": [10, 20, 30, 40, 50],
        "tau": TAUS,
        "mu": [0.2, 0.5, 0.8],
        "corrected": False,
    }
    result = hm.simulate({"design": design, "run": RUN | {"replicates": 10_000, "seed": 1}})
    save(hm.plots.simulation(result, "coverage", "M1"), "cairns2020")
    ranges = (
        (100 * result.pivot("coverage", "M1"))
        .groupby("mu")
        .agg(lambda x: f"{x.min():.1f} to {x.max():.1f}")
    )
    show("cairns-figures", ranges.reset_index())


def table_4():
    designs = {"zhu2020": {"mu": 2.225, "variance": {"values": [v / 1000 for v in ZHU]}}}
    for name, mu in (("normand1999", 0.537), ("bangertdrowns2004", 0.222)):
        studies = hm.datasets.load(name)
        total = studies.n1 + studies.n2 if studies.n is None else studies.n
        sizes = {
            "n1": {"values": (total // 2).tolist()},
            "n2": {"values": (total - total // 2).tolist()},
        }
        designs[name] = {"kind": "SMD", "mu": mu, "corrected": False, **sizes}
    tables, rows = (
        {name: run(design | {"tau": TAUS}, **RUN) for name, design in designs.items()},
        [],
    )
    for (data, tau), part in published("cairns2020_table4").groupby(["data", "tau"]):
        rows.append({"data": data, "tau": tau})
        for given in part.to_dict("records"):
            found = (
                pick(tables[data], tau=tau, interval=given["interval"], metric=metric)
                for metric in ("coverage", "width")
            )
            rows[-1][given["interval"]] = "; ".join(
                beside(*x, given[name], 3)
                for x, name in zip(found, ("coverage", "width_M1"), strict=True)
            )
        rows[-1]["pivot"] = "; ".join(
            f"{pick(tables[data], tau=tau, interval='pivot', metric=m)[0]:.3f}"
            for m in ("coverage", "width")
        )
    show("cairns-4", rows)


if __name__ == "__main__":
    stated, doubled = table_2(10), table_2(20)
    show("cairns-2", stated)
    show(
        "cairns-2-count",
        f"Of these 108 figures, {str(stated).count('†')} differ with the stated 10 people in each "
        f"arm, and {str(doubled).count('†')} with 20.",
    )
    figures()
    table_4()
