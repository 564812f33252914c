"""Try a study on two replicates a scenario, and check that a folder's chunks are still its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hetmodel.arrays import quiet
from hetmodel.errors import DataError
from hetmodel.inference.measures import QUANTITIES
from hetmodel.models.base import is_ours
from hetmodel.notes import Note
from hetmodel.simulation import chunks, sources, tallies
from hetmodel.simulation.chunks import Chunk
from hetmodel.simulation.folder import Folder
from hetmodel.simulation.study import Study


@dataclass
class Rehearsal:
    notes: dict[Note, str] = field(default_factory=dict)  # each with the quantity that it is about
    methods: dict[str, dict[str, list[str]]] = field(default_factory=dict)  # by model and quantity
    probes: list[float] = field(default_factory=list)  # which change if the user's code does


def _try(study: Study, chunk: Chunk, found: Rehearsal, given: set[Any]) -> None:
    batch = chunks.draw(study, chunk)[0]
    found.probes += [float(np.nansum(np.abs(x))) for x in (batch.effect, batch.variance)]
    for position, (label, entrant) in enumerate(study.models.items()):
        if not (entrant.complete_cases or entrant.model.family.suits(batch)):
            raise DataError(
                f"{label} needs every variance. Use Sangnawakij or imputed, or drop those studies "
                "with "
                f'{{ model = "{entrant.model.name}", complete_cases = true }}.'
            )
        fits = chunks.fit(entrant, batch)
        found.probes.append(float(np.nansum(fits.tau2)))
        if study.tests and position == 0:
            fits.tests(study.tests, resamples=1)
        for name in (*study.quantities, *study.agreement):
            if reason := fits.inference.obstacle(QUANTITIES[name]):
                found.notes[Note("not-available", f"{label} gives no {name}: {reason}.")] = name
            else:
                given |= {name, *((name, method) for method in fits.methods(name))}
                used = found.methods.setdefault(label, {}).setdefault(name, [])
                used += [x for x in chunks.methods_for(study, fits, name) if x not in used]


def rehearse(study: Study) -> Rehearsal:
    """So that a mistake shows before the work starts."""
    found = Rehearsal()
    given = set[Any]()
    for at, settings in enumerate(study.scenarios()):
        try:
            with quiet():
                _try(study, Chunk(at, 0, 2, settings), found, given)
        except DataError as error:
            where = ", ".join(f"{x} = {sources.describe(settings[x])}" for x in study.factors)
            raise DataError(f"In the study{f' at {where}' if where else ''}: {error}") from None
    for name in (*study.quantities, *study.agreement):
        if name not in given:
            raise DataError(next(str(note) for note, about in found.notes.items() if about == name))
        for method in study.intervals.get(name, ()):
            if (name, method) not in given:
                raise DataError(f"None of these models has the {method!r} interval for {name}.")
    return found


def _has_users_code(study: Study) -> bool:
    models = [entrant.model for entrant in study.models.values()]
    own = (is_ours(type(x)) and not any(map(callable, vars(x).values())) for x in models)
    return callable(study.design) or bool(study.custom) or not all(own)


def refuse_stale(
    study: Study, folder: Folder, todo: Sequence[Chunk], probes: Sequence[float], begun: Any
) -> None:
    """A function's text can stay the same while a global, an import or a file changes under it."""
    if not _has_users_code(study):
        return
    stored = next(((x, found) for x in reversed(todo) if (found := folder.load(x))), None)
    if stored is None:
        return
    probed = np.allclose(probes, np.array(begun.get("probes", probes), float), 1e-6, 0, True)
    if not (probed and tallies.same(stored[1], chunks.run_chunk(study, stored[0]))):
        raise DataError(
            f"The chunks in {str(folder.path)!r} are not what this study gives now: your design or "
            "estimator has changed, or takes random numbers from elsewhere than its rng. Choose "
            "another folder, or delete that one."
        )
