"""Timing, calling R, and putting a result into its place in docs/."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

import hetmodel as hm

os.environ.setdefault("HETMODEL_KERNELS", "compiled")  # as in any long job
HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"


def seconds(function, repeats=5, calls=1):
    """The best time of a warm call."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        for _ in range(calls):
            function()
        times.append((time.perf_counter() - start) / calls)
    return min(times)


def duration(value):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size or unit == "µs":
            return f"{value / size:.3g} {unit}"


def rscript(code):
    command = ["Rscript", "-e", f"suppressMessages(library(metafor)); {code}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def published(name):
    """A table of benchmarks/papers/published: the figures of the paper that it is named for."""
    return pd.read_csv(HERE / "papers" / "published" / f"{name}.csv")


def run(design, **settings):
    """A study's long table. 10,000 replicates unless told otherwise."""
    settings = {"replicates": 10_000, "seed": 1} | settings
    return hm.simulate({"design": design, "run": settings}).table()


def pick(table, **which):
    """The one value, and its Monte Carlo error, in the rows that match."""
    for name, value in which.items():
        table = table[table[name] == value]
    ((value, mcse),) = table[["value", "mcse"]].to_numpy()
    return value, mcse


def beside(ours, mcse, theirs, decimals, factor=1.0):
    """Ours, then theirs; a dagger if they are over 3 errors of the difference apart."""
    differs = abs(factor * ours - theirs) > 3 * factor * mcse * 2**0.5 + 0.5 * 10.0**-decimals
    return f"{factor * ours:z.{decimals}f} ({theirs:z.{decimals}f}){' †' * bool(differs)}"


def markdown(rows):
    frame = pd.DataFrame(rows).astype(str)
    lines = [list(frame), ["---"] * frame.shape[1], *frame.to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def show(name, content):
    """Print a result. With --write, also put it between its markers in docs/."""
    text = content if isinstance(content, str) else markdown(content)
    print(f"\n## {name}\n\n{text}", flush=True)
    if "--write" in sys.argv:
        pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        (page,) = [p for p in DOCS.glob("*.md") if pattern.search(p.read_text(encoding="utf-8"))]
        new = pattern.sub(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text(encoding="utf-8"))
        page.write_text(new, encoding="utf-8")


def save(drawn, name):
    if "--write" in sys.argv:
        hm.plots.save(drawn, DOCS / "figures" / f"{name}.png", dpi=90)
