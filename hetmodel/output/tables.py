"""Any result's table, on the analysis scale or the natural one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from hetmodel.errors import DataError
from hetmodel.notes import as_note

if TYPE_CHECKING:
    import pandas as pd


class HasTable(Protocol):
    def table(self) -> pd.DataFrame: ...


Tabular: TypeAlias = "HasTable | pd.DataFrame"
HOW_TO_SEE_ALL = "For every measure, use --all (summary(all=True) in Python)."
_EFFECTS = ("mu", "prediction")
_COLUMNS = [x + end for x in _EFFECTS for end in ("", "_lower", "_upper", "_without")]
_LIMITS = ["estimate", "lower", "upper"]


def frame_of(result: Tabular, natural: bool = False) -> pd.DataFrame:
    """With a named index as its first column."""
    if not (hasattr(result, "itertuples") or callable(getattr(result, "table", None))):
        raise DataError(
            f"{type(result).__name__} has no table. Give studies, one fit, a regression, a "
            "comparison or a DataFrame."
        )
    if hasattr(result, "itertuples"):
        frame: pd.DataFrame = result
    else:
        frame = natural_table(result) if natural else result.table()
    return frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame


def studies_of(result: Tabular) -> Any:
    studies = None if hasattr(result, "itertuples") else getattr(result, "studies", result)
    return studies if hasattr(studies, "record") else None


def natural_table(result: Any) -> pd.DataFrame:
    """Means and predictions as ratios, proportions or correlations; each says what it now is."""
    if hasattr(result, "results"):
        return result.table(natural_table)
    frame = result.table()
    studies = studies_of(result)
    if studies is None or not studies.scale.transform:
        return frame
    scale = getattr(result, "scale", studies.scale)
    frame = frame.copy()
    if frame.index.name == "quantity":
        rows = frame.index.isin(_EFFECTS)
        frame.loc[rows, _LIMITS] = scale.natural(frame.loc[rows, _LIMITS].to_numpy(float))
        spreads = frame.index.str.match("tau|sigma")
        frame.insert(
            3, "scale", np.where(rows, scale.label, np.where(spreads, scale.analysis_label, ""))
        )
    elif frame.index.name == "term":
        if scale.transform == "log":  # only there is a slope a factor
            frame[_LIMITS] = scale.natural(frame[_LIMITS].to_numpy(float))
            frame = frame.rename(columns={"se": "se of the log"})
        first = scale.label if scale.transform == "log" else scale.analysis_label
        others = f"factor on the {first}" if scale.transform == "log" else first
        frame["scale"] = [first, *[others] * (len(frame) - 1)]
    elif "variance_source" in frame:
        sizes = np.full(studies.k, np.inf) if studies.n is None else studies.n
        values = [scale.among(n).natural(x) for n, x in zip(sizes, studies.effect, strict=True)]
        frame.insert(1, scale.label, values, allow_duplicates=True)
        frame = frame.rename(columns={"effect": scale.analysis_label})
    elif columns := [name for name in _COLUMNS if name in frame]:
        scales = getattr(result, "scales", None) or [scale] * len(frame)
        rows = zip(scales, frame[columns].to_numpy(float), strict=True)
        frame[columns] = np.array([own.natural(row) for own, row in rows])
        frame["scale of mu"] = scale.label
    return frame


def captions(result: Any) -> list[str]:
    """What a table needs beside it when it stands alone in a file."""
    if hasattr(result, "results"):
        found = [f"{key}: {x}" for key, part in result.results.items() for x in captions(part)]
        return [*found, *(f"{key}: not fitted. {why}" for key, why in result.errors.items())]
    if hasattr(result, "itertuples"):
        return list(result.attrs.get("captions", ()))
    studies = studies_of(result)
    notes = [as_note(x) for x in getattr(result, "notes", ())]
    said = [f"Caution: {x.sentence}" for x in notes if x.is_caution]
    said += [x for x in notes if not x.is_caution and x.code != "rows-left-out"]
    texts = (x for x in getattr(result, "blocks", list)() if isinstance(x, str))
    lines = [line for x in texts for line in x.split("\n")]
    said[:0] = [x for x in lines if not x.endswith(":") and x != HOW_TO_SEE_ALL]
    said += getattr(result, "legend", ())
    if studies is not None:
        level = getattr(result, "level", 0.95)
        said.insert(0, f"Measure: {studies.scale.label}.")
        if studies is not result:
            said[0] += f" Intervals are at {100 * level:g}%. Shares, such as I2, are fractions."
        said += [f"Left out: {row.study}, because {row.reason}." for row in studies.excluded]
    return said
