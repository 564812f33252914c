"""Agreement with metafor on every metadat data set that fits our measures.

python benchmarks/papers/agreement.py [ANSWERS.json] [--write].
Without a file, R computes the answers, which takes about ten minutes. --write also renews the
sample in tests/data/metafor.json.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

from benchmarks.common import HERE, show

sys.path.insert(0, str(HERE.parent / "tests"))
from metafor_comparison import explanation_gaps, fit_gaps

SAMPLE = (
    "bcg",
    "bangertdrowns2004",
    "normand1999",
    "hart1999",
    "molloy2014",
    "pritz1997",
    "raudenbush1985",
    "nielweise2007",
    "senn2013",
)


def answers():
    given = [argument for argument in sys.argv[1:] if argument != "--write"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(given[0] if given else f"{folder}/answers.json")
        if not given:
            subprocess.run(["Rscript", HERE / "papers" / "metafor_answers.R", path], check=True)
        return json.loads(path.read_text())


def main():
    warnings.simplefilter("ignore")
    found, gaps, apart = answers(), defaultdict(list), []
    for case in found["cases"]:
        pairs = [(what.split(" ", 1)[-1], what, gap) for what, gap in fit_gaps(case)]
        if "explanations" in case:
            pairs += [(what.split()[0], what, gap) for what, gap in explanation_gaps(case)]
        for kind, what, gap in pairs:
            gaps[kind].append((case["name"], gap))
            if gap > 1e-6:
                apart.append(f"- {case['name']}, {case['measure']}, {what}: {gap:.1e}")
    versions, names = found["versions"], {case["name"] for case in found["cases"]}
    total = sum(map(len, gaps.values()))
    lead = (
        f"metafor {versions['metafor']} and metadat {versions['metadat']}: {len(found['cases'])} "
        f"analyses of {len(names)} data sets, {total:,} comparisons, of which {len(apart)} differ "
        "by more than 1e-6."
    )
    show("agreement-count", "\n".join([lead, *(["", *apart] if apart else [])]))
    rows = (
        {
            "compared": f"`{kind}`",
            "data sets": len(dict(pairs)),
            "largest difference": f"{max(gap for _, gap in pairs):.0e}",
        }
        for kind, pairs in gaps.items()
    )
    show("agreement", list(rows))
    if "--write" in sys.argv:
        found["cases"] = [
            case for case in found["cases"] if case["name"].removeprefix("dat.") in SAMPLE
        ]
        (HERE.parent / "tests" / "data" / "metafor.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main()
