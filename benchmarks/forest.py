"""The README's forest plot."""

from common import save

import hetmodel as hm

save(hm.plots.forest(hm.fit(hm.datasets.load("bcg")), favours=("vaccine", "control")), "forest")
