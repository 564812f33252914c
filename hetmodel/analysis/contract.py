"""What must hold of any model, tried on seeded studies."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hetmodel.data.studies import Studies
from hetmodel.errors import ContractError, DataError, choose, notes_only
from hetmodel.kernels.jit import Array
from hetmodel.models.base import Model, model_named
from hetmodel.results.base import Result

CLAUSES = ("units", "sign", "order", "batch", "pickling")
_POWERS = {"mu": 1, "prediction": 1, "tau": 1, "tau2": 2, "sigma2": 2}
_SHOWN = ("mu", "prediction", "tau2", "sigma2", "I2", "J2", "M1")
_Table = tuple[Array, Array, Array]  # effect, variance and n


def _tables(rng: np.random.Generator, lacking: int) -> Iterator[_Table]:
    for k, tau2 in ((5, 0.0), (7, 0.02), (9, 1.0), (12, 0.1)):
        n = rng.choice(np.arange(4.0, 200.0), k, replace=False)
        variance = rng.uniform(0.3, 3.0, k) / n
        effect = 0.5 + rng.standard_t(4, k) * np.sqrt(variance + tau2)
        yield effect, np.where(np.arange(k) < lacking, np.nan, variance), n


def _values(result: Result[Any], unit: float = 1.0) -> dict[str, Array]:
    """Each quantity's estimate and default limits, taken back through a change of unit."""
    found = {}
    for name in (x for x in _SHOWN if x in result.quantities):
        values = [result.estimate(name)]
        if result.methods(name):
            limits = result.interval(name)
            flipped = unit < 0 and _POWERS.get(name) == 1
            values += [limits.lower, limits.upper][:: -1 if flipped else 1]
        found[name] = np.array(values) / unit ** _POWERS.get(name, 0)
    return found


def _trials(
    model: Model, tables: list[_Table], clauses: Sequence[str]
) -> Iterator[tuple[str, int, dict[str, Array], dict[str, Array]]]:
    import cloudpickle

    def fit(effect: Array, variance: Array, n: Array) -> Result[float]:
        return model.fit(Studies(effect, variance, n=n, measure="MEAN"))

    padded = np.full((3, len(tables), 13), np.nan)
    for at, table in enumerate(tables):
        padded[:, at, 1 : len(table[0]) + 1] = table
    if "batch" in clauses:
        many = _values(model.fit_many(padded[0], padded[1], n=padded[2], measure="MEAN"))
    for at, (effect, variance, n) in enumerate(tables):
        first, k = _values(single := fit(effect, variance, n)), len(n)
        for clause, unit in (("units", 1e-3), ("units", 37.0), ("sign", -1.0)):
            if clause in clauses:
                yield clause, k, first, _values(fit(unit * effect, unit**2 * variance, n), unit)
        for order in (np.arange(k)[::-1], np.roll(np.arange(k), 2)) if "order" in clauses else ():
            yield "order", k, first, _values(fit(effect[order], variance[order], n[order]))
        if "batch" in clauses:
            yield "batch", k, first, {name: x[:, at] for name, x in many.items()}
        if "pickling" in clauses:
            try:
                copy = pickle.loads(cloudpickle.dumps(single))
            except Exception as error:
                raise ContractError(f"{model.name} breaks 'pickling': {error}") from error
            yield "pickling", k, first, _values(copy.model.fit(copy.studies))


def check_model(model: Model | str, *, skip: Sequence[str] = (), seed: int = 0) -> None:
    """Raise ContractError unless the model's results follow a change of "units" or "sign", and
    are the same in any "order", in a "batch" and after "pickling".

    `skip` names clauses that are not meant to hold, such as "units" under a fixed prior.
    """
    model, rng = model_named(model).without_sampling(), np.random.default_rng(seed)
    skipped = [choose("clause", x, CLAUSES) for x in ([skip] if isinstance(skip, str) else skip)]
    clauses, refusals = [x for x in CLAUSES if x not in skipped], []
    with notes_only():
        for lacking in (0, 2, 99):
            tables = list(_tables(rng, lacking))
            try:
                model.fit(Studies(*tables[-1][:2], n=tables[-1][2], measure="MEAN"))
            except DataError as error:
                refusals.append(error)
                continue
            for clause, k, first, second in _trials(model, tables, clauses):
                for name, values in first.items():
                    if np.isnan(values[0]) and name in ("mu", "tau2"):
                        raise ContractError(f"{model.name} gives no {name} for {k} studies.")
                    if not np.allclose(second[name], values, 1e-4, 1e-6, equal_nan=True):
                        raise ContractError(
                            f"{model.name} breaks {clause!r}: with {k} studies, {name} and its "
                            f"limits should be {values}, but are {second[name]}."
                        )
    if len(refusals) == 3:
        raise ContractError(f"{model.name} fits none of the trial studies. {refusals[0]}")
