"""The models by name. A subclass of `Model` that has a `name` enters itself here."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hetmodel.models.base import Model

MODELS: dict[str, type[Model]] = {}
