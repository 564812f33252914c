"""Notes on a result. Code knows a note by its `code`, and never by its words."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

NOTE, CAUTION = "note", "caution"


class Note(str):
    """A sentence about the input or the fit. It is a string, with these attributes.

    Attributes:
        code: A short name, such as "duplicate-rows", which stays when the words change.
        severity: "caution" if it changes how the result should be read, and otherwise "note".
        studies: The labels of the studies that it is about, if it is about some.
        remedy: Command-line options that deal with it, such as ("--method", "GLMM"), if any do.
    """

    code: str
    severity: str
    studies: tuple[str, ...]
    remedy: tuple[str, ...]
    sentence: str  # without the "Caution:" that a `marked` one starts with

    def __new__(
        cls,
        code: str,
        text: str,
        severity: str = NOTE,
        studies: Iterable[str] = (),
        remedy: Iterable[str] = (),
        marked: bool = False,
    ) -> Note:
        note = super().__new__(cls, f"Caution: {text[0].lower()}{text[1:]}" if marked else text)
        note.code = code
        note.severity = severity
        note.studies = tuple(dict.fromkeys(map(str, studies)))
        note.remedy = tuple(remedy)
        note.sentence = text
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return _copy, (str(self), vars(self))

    @property
    def is_caution(self) -> bool:
        return self.severity == CAUTION

    def between(self, before: str = "", after: str = "") -> Note:
        """The same note, with more words around it."""
        attributes = vars(self) | {"sentence": before + self.sentence + after}
        return _copy(before + self + after, attributes)

    def details(self) -> dict[str, Any]:
        found = {"code": self.code, "severity": self.severity}
        return found | {"studies": list(self.studies), "remedy": list(self.remedy)}


def _copy(text: str, attributes: dict[str, Any]) -> Note:
    note = str.__new__(Note, text)
    vars(note).update(attributes)
    return note


def caution(code: str, text: str, **details: Any) -> Note:
    return Note(code, text, CAUTION, **details)


def as_note(text: str, code: str = "other") -> Note:
    """A user's own model or interval may give plain text."""
    return text if isinstance(text, Note) else Note(code, text)


def coded(notes: Iterable[Note], *codes: str) -> list[Note]:
    """The notes that have one of these codes."""
    return [note for note in notes if note.code in codes]


def joined(texts: Sequence[str]) -> Note | None:
    """An interval's caveats as one note, which has the first one's code."""
    if not texts:
        return None
    first = as_note(texts[0], "interval-caveat")
    return first if len(texts) == 1 else first.between(after=" " + " ".join(texts[1:]))


def as_json(notes: Iterable[str]) -> dict[str, Any]:
    """The sentences, and the details of each in the same order."""
    found = [as_note(note) for note in notes]
    return {"notes": list(map(str, found)), "note_details": [note.details() for note in found]}
