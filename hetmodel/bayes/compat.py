"""All that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any


def library(name: str) -> Any:
    """Import PyMC or ArviZ without ArviZ 0.23's daily notice of its coming release."""
    if name in sys.modules:
        return import_module(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return import_module(name)


def container(groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> Any:
    """Datasets by group, as the InferenceData or DataTree that the installed ArviZ takes."""
    arviz = library("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=dict(attrs), **groups)
    tree = import_module("xarray").DataTree.from_dict(dict(groups))
    tree.attrs.update(attrs)
    return tree


def groups_of(idata: Any) -> dict[str, Any]:
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}
