"""Notes in a saved file. Releases before 0.3.0 saved only the words, which give the codes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hetmodel.notes import CAUTION, NOTE, Note

# What each note of those releases contained. Their words are fixed, whatever today's are.
_RELEASED = (
    ("0.5 was added to each cell", "zero-cell", NOTE),
    ("A mean was estimated from a median", "mean-from-median", NOTE),
    ("% one in ", "other-level", NOTE),
    ("A correlation of ", "correlation-assumed", NOTE),
    ("The change is ", "direction-of-change", NOTE),
    ("Arms that share a control were combined", "arms-combined", NOTE),
    ("Only rows where ", "rows-chosen", NOTE),
    ("Duplicate rows, ", "duplicate-rows", CAUTION),
    ("Rows share a control arm", "shared-control", CAUTION),
    ("Rows share their ", "shared-paper", CAUTION),
    ("Repeated study labels", "repeated-labels", CAUTION),
    ("The rows differ in their ", "several-outcomes", CAUTION),
    ("The reported SDs, from ", "unequal-sds", CAUTION),
    ("The sampler did poorly", "poor-sampling", CAUTION),
    ("they are in clusters", "clusters-ignored", CAUTION),
)


def _migrated(text: str) -> Note:
    for words, code, severity in _RELEASED:
        if words in text:
            return Note(code, text, severity)
    return Note("other", text)


def notes_from(stored: Mapping[str, Any]) -> tuple[Note, ...]:
    """The inverse of `notes.as_json`."""
    if "note_details" not in stored:
        return tuple(map(_migrated, stored["notes"]))
    pairs = zip(stored["notes"], stored["note_details"], strict=True)
    return tuple(Note(text=text, **details) for text, details in pairs)
