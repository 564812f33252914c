"""For `make lowest`: print the lowest allowed versions, or use every dependency once."""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]

if "--pins" in sys.argv:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    print(*(re.sub(">=", "==", name) for name in project["dependencies"]), sep="\n")
    sys.exit()

import hetmodel as hm  # noqa: E402

with tempfile.TemporaryDirectory() as name:
    folder, studies = Path(name), hm.datasets.load("bcg")
    fit, misread = hm.fit(studies), ROOT / "tests" / "data" / "misread"
    assert abs(fit.mu + 0.7145323) < 1e-7
    assert (
        hm.read(misread / "revman_xml.rm5").k == hm.read(misread / "md_limits_unread.xlsx").k == 7
    )
    at = hm.REML().regress(studies, "center(latitude) + C(allocation)").at
    assert at(latitude=50, allocation="random").mu < at(latitude=20, allocation="random").mu
    hm.plots.save(hm.plots.forest(fit), folder / "forest.png")
    hm.write_report(fit, folder / "report.html")
    posterior = hm.Bayesian(seed=1, draws=500, tune=500, chains=2).fit(studies)
    posterior.save(folder / "posterior.nc")
    assert hm.load(folder / "posterior.nc").mu == posterior.mu
    run = {"agreement": ["I2", "R_b"], "replicates": 20}
    hm.simulate({"design": {"k": 5, "tau2": 0.1, "variance": 0.1}, "run": run}, progress=True)
    for arguments in (["--help"], ["fit", "--help"], ["fit", hm.datasets.path("lung_surgery")]):
        command = [sys.executable, "-m", "hetmodel", *arguments]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=folder)
print("The lowest versions work.")
