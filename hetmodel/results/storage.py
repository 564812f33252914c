"""A posterior in a netCDF file: ArviZ's groups, and one JSON attribute that describes the rest."""

from __future__ import annotations

import io
import json
import os
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.bayes import compat, priors
from hetmodel.bayes.families import Prior
from hetmodel.data.places import Exclusion, IdleRow, Origin
from hetmodel.data.studies import Record, Studies, restore
from hetmodel.errors import DataError
from hetmodel.notes import as_json
from hetmodel.output.write import input_of, plain, write_bytes
from hetmodel.results.stored_notes import notes_from

if TYPE_CHECKING:
    from hetmodel.results.posterior import Posterior

FORMAT = 2  # which adds "moderators"; a posterior without them is still written as format 1
# Settings that 0.1.0 lacked are stored only where they differ from these defaults.
LATER = {"likelihood": "normal", "rho": 0.0, "shared_control": False}


def _encode(value: Any) -> Any:
    return {"family": type(value).__name__, **asdict(value)} if isinstance(value, Prior) else value


def decode(value: Any) -> Any:
    """A setting, or the prior that it describes."""
    if not isinstance(value, dict):
        return value
    if value["family"] not in priors.__all__:
        raise KeyError(value["family"])
    return getattr(priors, value["family"])(**{k: v for k, v in value.items() if k != "family"})


def _columns(columns: dict[str, Array]) -> dict[str, Any]:
    return {name: {"type": x.dtype.kind, "values": x} for name, x in columns.items()}


def _arrays(columns: dict[str, Any]) -> dict[str, Array]:
    kinds = {"f": float, "i": int}
    return {
        name: np.array(x["values"], dtype=kinds.get(x["type"], object))
        for name, x in columns.items()
    }


def _stored(studies: Studies) -> dict[str, Any]:
    record = studies.record
    origin = asdict(replace(record.origin, path=None, in_subgroups=None))
    del origin["in_subgroups"], origin["notes"]
    origin |= as_json(record.origin.notes)
    found = {"each": _columns(record.each), "data": _columns(record.data), "origin": origin}
    if record.origin.in_subgroups is not None:
        found["in_subgroups"] = _stored(record.origin.in_subgroups)
    return found


def _restored(stored: dict[str, Any], measure: str) -> Studies:
    origin = stored["origin"]
    origin |= {
        "notes": notes_from(origin),
        "stated": tuple(origin.get("stated", ())),
        # JSON has null for NaN.
        "arms": tuple(
            IdleRow._make([label, *np.array(numbers, float).tolist(), others])
            for label, *numbers, others in origin.get("arms", ())
        ),
        "excluded": tuple(Exclusion(**x) for x in origin["excluded"]),
    }
    origin.pop("note_details", None)
    if "in_subgroups" in stored:
        origin["in_subgroups"] = _restored(stored["in_subgroups"], measure)
    each = _arrays(stored["each"])
    data = _arrays(stored["data"])
    return restore(Record(each, data, measure, Origin(**origin)))


def save(
    posterior: Posterior, idata: Any, path: str | os.PathLike[str], moderators: Any = None
) -> None:
    import xarray

    studies = posterior.studies
    model = posterior.model
    used = posterior.priors
    about = {
        "format": 1 if moderators is None else FORMAT,
        **({} if moderators is None else {"moderators": moderators}),
        "model": {
            field.name: _encode(getattr(model, field.name))
            for field in fields(model)
            if getattr(model, field.name) != LATER.get(field.name, ...)
        },
        "priors": {field.name: _encode(getattr(used, field.name)) for field in fields(used)},
        "studies": _stored(studies),
        "intervals": dict(posterior.inference.chosen),
        "measure": studies.measure,
        **posterior.provenance(),
        "diagnostics": asdict(posterior.diagnostics) if posterior.diagnostics else None,
    }
    groups = {name: group.drop_attrs() for name, group in compat.groups_of(idata).items()}
    tree = xarray.DataTree.from_dict(groups)
    tree.attrs["hetmodel"] = json.dumps(plain(about))
    content = io.BytesIO()  # HDF5 crashes on a full disk, so it writes to memory
    tree.to_netcdf(content, engine="h5netcdf")
    write_bytes(path, content.getvalue(), input_of(posterior))


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Studies, dict[str, Any]]:
    """The description, the studies, and ArviZ's groups."""
    import xarray

    try:
        with xarray.open_datatree(Path(path).expanduser(), engine="h5netcdf") as tree:
            about = json.loads(tree.attrs["hetmodel"])
            groups = compat.groups_of(tree.load())
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{str(path)!r} is not a posterior saved by hetmodel ({error}).") from None
    if about["format"] > FORMAT:
        raise DataError(f"{str(path)!r} has format {about['format']}; it needs a newer hetmodel.")
    return about, _restored(about["studies"], about["measure"]), groups
