"""The bundled examples, each with its source."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from hetmodel.data.studies import Studies
from hetmodel.errors import choose, notes_only
from hetmodel.io.read import read
from hetmodel.notes import Note

__all__ = ["load", "names", "path", "source"]

_METADAT = "as tabulated in the R package metadat"
_LUNG = "Sangnawakij et al. (2019), Stat Methods Med Res 28:196, Table 1"
_YANG = "Yang et al. (2025), Stat Med, Table"

# The usual measure, the title and the source.
_SETS = {
    "avery2022": (
        "MD",
        "Acupuncture and opioid dose",
        f"Avery et al. (2022), BMJ 377:e066375, as tabulated in {_YANG} 3",
    ),
    "bangertdrowns2004": (
        "SMD",
        "Writing-to-learn and academic achievement",
        f"Bangert-Drowns, Hurley and Wilkinson (2004), Rev Educ Res 74:29, {_METADAT}",
    ),
    "bcg": (
        "RR",
        "BCG vaccine and tuberculosis",
        f"Colditz et al. (1994), JAMA 271:698, {_METADAT}",
    ),
    "jeong2014": (
        "MEAN",
        "Stem cell therapy and stroke score",
        f"Jeong et al. (2014), Int J Stem Cells 7:63, as tabulated in {_YANG} 2",
    ),
    "lung_surgery": ("MD", "Keyhole against open lung surgery: days in hospital", _LUNG),
    "lung_surgery_inferred": (
        "MD",
        "Keyhole against open lung surgery: days in hospital (study 17 completed)",
        f"{_LUNG}, with n2 = 9 inferred for study 17",
    ),
    "normand1999": (
        "MD",
        "Specialist stroke care: days in hospital",
        f"Normand (1999), Stat Med 18:321, {_METADAT}",
    ),
    "konstantopoulos2011": (
        "SMD",
        "Modified school calendars and achievement",
        f"Konstantopoulos (2011), Res Synth Methods 2:61, {_METADAT}",
    ),
    "nielweise2007": (
        "OR",
        "Treated catheters and bloodstream infections",
        f"Niel-Weise, Stijnen and van den Broek (2007), Intensive Care Med 33:2058, {_METADAT}",
    ),
    "stroke_gaps": (
        "MD",
        "Specialist stroke care: days in hospital (some SDs withheld)",
        "normand1999, with the SDs of three trials taken out as an exercise",
    ),
}
_CLUSTERS = {"konstantopoulos2011": "district"}
_INFERRED = (
    "Study 17's n2 = 9 is inferred, not published: it is the whole number that reproduces the "
    "paper's Tables 5 and 6."
)


def names() -> list[str]:
    """Of the bundled data sets."""
    return list(_SETS)


def path(name: str) -> Path:
    """The data set's CSV file.

    Args:
        name: One of `names()`.
    """
    return Path(__file__).with_name(f"{choose('data set', name, _SETS)}.csv")


def source(name: str) -> str:
    """Where the figures were published.

    Args:
        name: One of `names()`.
    """
    return _SETS[path(name).stem][2]


def load(name: str, *, measure: str | None = None) -> Studies:
    """A bundled data set.

    Args:
        name: One of `names()`.
        measure: Another than its usual one.
    """
    file = path(name)
    usual, title, _ = _SETS[file.stem]
    with notes_only():
        studies = read(file, measure=measure or usual, cluster=_CLUSTERS.get(file.stem))
    notes = studies.notes
    if file.stem.endswith("inferred"):
        notes += (Note("data-inferred", _INFERRED),)
    return studies.record.changed(replace(studies.record.origin, title=title, notes=notes))


def catalogue() -> dict[str, tuple[str, str]]:
    """Each data set's usual options on the command line, and its title."""
    return {
        name: (
            f"--measure {measure}" + (f" --cluster {_CLUSTERS[name]}" if name in _CLUSTERS else ""),
            title,
        )
        for name, (measure, title, _) in _SETS.items()
    }
