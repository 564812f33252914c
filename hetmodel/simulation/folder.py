"""A study's folder: `study.json`, a file per finished chunk, and `summary.csv`."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.errors import DataError, expect
from hetmodel.output.write import atomic, json_text, write_text
from hetmodel.simulation.chunks import Chunk
from hetmodel.simulation.study import FORMAT


def digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        expect(path, (str, os.PathLike), "A simulation", "the path of a folder")
        self.path = Path(path).expanduser()
        self.summary = self.path / "summary.csv"
        self._manifest = self.path / "study.json"
        self._owner = ""  # a digest of the study that has claimed the folder

    def manifest(self) -> dict[str, Any]:
        try:
            found = json.loads(self._manifest.read_text(encoding="utf-8"))
            newer = found["format"] > FORMAT or not found["study"]
        except (OSError, ValueError, KeyError, TypeError):
            raise DataError(
                f"{str(self.path)!r} is not a simulation's folder. Choose an empty or a new one."
            ) from None
        if newer:
            raise DataError(
                f"{str(self.path)!r} has format {found['format']}; it needs a newer hetmodel."
            )
        return found

    def numbers_its_models(self) -> bool:
        """Whether it was begun by a release that labelled a second model "imputed (2)"."""
        with suppress(DataError):
            return self.manifest().get("version") in ("0.1.0", "0.2.0")
        return False

    def claim(self, description: dict[str, Any], **about: Any) -> dict[str, Any]:
        """Start a folder for this study, or check that it is this study's. Returns its manifest."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if all(file.name.startswith(".") for file in self.path.iterdir()):
                self._begin(json_text({"format": FORMAT, "study": description, **about}))
            found = self.manifest()
            if different := [
                key for key, value in description.items() if found["study"].get(key) != value
            ]:
                raise DataError(
                    f"{str(self.path)!r} holds another study: it differs in "
                    f"{', '.join(different)}. Choose another folder, or delete that one."
                )
            self._owner = digest(json.dumps(description, sort_keys=True).encode())
            (self.path / "chunks").mkdir(exist_ok=True)
        except OSError as error:
            raise DataError(
                f"Cannot use {str(self.path)!r} as a folder: {error.strerror}."
            ) from None
        return found

    def _begin(self, text: str) -> None:
        """Write the manifest whole, unless another run has just done so."""
        draft = self.path / f".{uuid.uuid4().hex}"
        write_text(draft, text)
        try:
            os.link(draft, self._manifest)
        except FileExistsError:
            pass
        except OSError:  # a file system without links
            with suppress(FileExistsError), self._manifest.open("x", encoding="utf-8") as file:
                file.write(text)
        finally:
            draft.unlink()

    def finish(self, summary: str, rows: int) -> None:
        """Format 1's manifest stays as it was written."""
        if (found := self.manifest())["format"] > 1:
            write_text(
                self._manifest,
                json_text(found | {"rows": rows, "digest": digest(summary.encode())}),
            )
        write_text(self.summary, summary)

    def _file(self, chunk: Chunk) -> Path:
        return self.path / "chunks" / f"{chunk.scenario}-{chunk.index}.npz"

    def _stamp(self, chunk: Chunk) -> str:
        return f"{self._owner}-{chunk.scenario}-{chunk.index}"

    def load(self, chunk: Chunk) -> dict[str, Array] | None:
        """The chunk's tallies; None if it is not there, damaged or another's, so that it is run
        again.
        """
        try:
            with self._file(chunk).open("rb") as file, np.load(file) as stored:
                if self._owner and "owner" in stored and stored["owner"] != self._stamp(chunk):
                    return None
                return {key: stored[f"arr_{at}"] for at, key in enumerate(stored["keys"].tolist())}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, chunk: Chunk, tallies: dict[str, Array]) -> None:
        with atomic(self._file(chunk)) as temporary, temporary.open("wb") as file:
            np.savez(
                file, *tallies.values(), keys=np.array(list(tallies)), owner=self._stamp(chunk)
            )
