"""Time and peak memory as the studies, the replicates and the file grow. Each job has its own
process.
"""

import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

import hetmodel as hm
from benchmarks.common import duration, seconds, show


def studies(k):
    rng = np.random.default_rng(1)
    v, x = rng.uniform(0.01, 0.3, k), rng.normal(size=(3, k))
    return rng.normal(0.2 * x[0], np.sqrt(v + 0.1)), v, dict(zip("abc", x, strict=True))


def fit(k):
    y, v, _ = studies(k)
    return seconds(lambda: hm.REML().fit(hm.Studies(y, v)).table(), 2)


def regress(k):
    y, v, data = studies(k)
    return seconds(
        lambda: hm.REML().regress(hm.Studies(y, v, data=data), list("abc")).coefficients, 2
    )


def simulate(replicates):
    design = {"k": 20, "mu": 0.5, "tau2": 0.1, "variance": {"uniform": [0.01, 0.3]}}
    hm.simulate({"design": design})
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        hm.simulate({"design": design, "run": {"replicates": replicates}}, folder)
        return time.perf_counter() - start


def read(rows):
    y, v, _ = studies(rows)
    with tempfile.TemporaryDirectory() as folder:
        lines = (
            f"Study {i},{a:.3f} ({b + 1:.3f}),{20 + i % 90},0.5 (1.1),40\n"
            for i, (a, b) in enumerate(zip(y, v, strict=True))
        )
        (path := Path(folder, "table.csv")).write_text(
            "study,Treatment mean (SD),Treatment N,Control mean (SD),Control N\n" + "".join(lines)
        )
        return seconds(lambda: hm.read(path, measure="MD"), 1)


JOBS = {
    fit: ("REML fit and table", "studies", (10**4, 10**5, 10**6)),
    regress: ("REML regression, 3 moderators", "studies", (10**4, 10**5)),
    simulate: ("simulation of REML, 20 studies", "replicates", (10**5, 10**6, 10**7)),
    read: ("reading a CSV", "rows", (10**4, 10**5)),
}


def too_large(folder):
    """Files past each limit."""
    (folder / "200 MB.csv").write_bytes(b"1,1\n" * 50_000_000)
    (folder / "20 million rows.csv").write_bytes(b"yi,vi\n" + b"1,1\n" * 20_000_000)
    (folder / "40 million columns.csv").write_bytes(b"yi,vi\n" + b"1," * 40_000_000)
    (folder / "30 million records.json").write_bytes(b"[" + b"{}," * 30_000_000 + b"{}]")
    with zipfile.ZipFile(folder / "600 MB unpacked.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", b" " * 600_000_000)
    with zipfile.ZipFile(folder / "a billion repeated cells.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        cell = '<table:table-cell table:number-columns-repeated="1000" '
        cell += 'office:value-type="float" office:value="1"/>'
        row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
        book.writestr("content.xml", f'<table:table table:name="a">{row}</table:table>')
    return sorted(folder.iterdir())


def main():
    rows = []
    for job, (name, unit, sizes) in JOBS.items():
        for size in sizes:
            command = [sys.executable, "-W", "ignore", __file__, job.__name__, str(size)]
            taken, peak = map(
                float, subprocess.run(command, capture_output=True, check=True).stdout.split()
            )
            rows.append(
                {
                    "job": name,
                    "size": f"{size:,} {unit}",
                    "time": duration(taken),
                    "each": duration(taken / size),
                    "peak memory": f"{peak:.0f} MB",
                }
            )
    show("scaling", rows)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for path in too_large(Path(folder)):
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-m", "hetmodel", "fit", path],
                capture_output=True,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2),
            )
            refused = done.returncode == 2 and b"which is the limit" in done.stderr
            rows.append(
                {
                    "file": path.name,
                    "refused under a 2 GB cap": "yes" if refused else "NO",
                    "time": duration(time.perf_counter() - start),
                }
            )
    show("limits", rows)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(
            globals()[sys.argv[1]](int(sys.argv[2])),
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        )
    else:
        main()
