"""The README's forest plot."""

import hetmodel as hm
from benchmarks.common import save

save(hm.plots.forest(hm.fit(hm.datasets.load("bcg")), favours=("vaccine", "control")), "forest")
