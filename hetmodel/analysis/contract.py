"""What must hold of any model, tried on seeded studies."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.studies import Studies
from hetmodel.errors import ContractError, DataError, choose, notes_only
from hetmodel.models.base import Model, model_named
from hetmodel.results.base import Result

CLAUSES = ("units", "sign", "order", "batch", "pickling")
_POWERS = {"mu": 1, "prediction": 1, "tau": 1, "tau2": 2, "sigma2": 2}
_SHOWN = ("mu", "prediction", "tau2", "sigma2", "I2", "J2", "M1")
_Table = dict[str, Array]  # the arguments of `fit_many` for one meta-analysis


def _means(rng: np.random.Generator, k: int, tau2: float, lacking: int = 0) -> _Table:
    n = rng.choice(np.arange(4.0, 200.0), k, replace=False)
    variance = rng.uniform(0.3, 3.0, k) / n
    effect = 0.5 + rng.standard_t(4, k) * np.sqrt(variance + tau2)
    return {
        "effect": effect,
        "variance": np.where(np.arange(k) < lacking, np.nan, variance),
        "n": n,
    }


def _counts(rng: np.random.Generator, k: int, tau2: float) -> _Table:
    n1, n2 = rng.integers(20, 200, (2, k)) * 1.0
    events = rng.binomial(
        n1.astype(int), 0.05 * np.exp(np.clip(rng.normal(0, tau2**0.5, k), -2, 2))
    )
    return {
        "events1": 1.0 * events,
        "n1": n1,
        "events2": 1.0 + rng.binomial(n2.astype(int), 0.1),
        "n2": n2,
    }


def _clustered(rng: np.random.Generator, k: int, tau2: float) -> _Table:
    return _means(rng, k, tau2) | {"cluster": np.arange(k) // 2}


def _in_units(table: _Table, unit: float) -> _Table | None:
    """The same studies with their effects times `unit`, if they can be so."""
    if "effect" in table:
        return table | {"effect": unit * table["effect"], "variance": unit**2 * table["variance"]}
    return {x[:-1] + "21"[x[-1] == "2"]: y for x, y in table.items()} if unit == -1 else None


def _studies(table: _Table) -> Studies:
    if "effect" in table:
        return Studies(**table, measure="MEAN")
    import pandas as pd

    return Studies.from_frame(pd.DataFrame(table), measure="OR")


_KINDS: tuple[Any, ...] = (
    _means,
    partial(_means, lacking=2),
    partial(_means, lacking=99),
    _counts,
    _clustered,
)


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

    padded: _Table = {name: np.full((len(tables), 13), np.nan) for name in tables[0]}
    for at, table in enumerate(tables):
        for name, values in table.items():
            padded[name][at, 1 : len(values) + 1] = values
    padded |= {"cluster": (np.arange(13) - 1) // 2} if "cluster" in padded else {}
    if "batch" in clauses:
        many = _values(model.fit_many(**padded, measure=_studies(tables[0]).measure))
    for at, table in enumerate(tables):
        first = _values(single := model.fit(_studies(table)))
        k = len(next(iter(table.values())))
        for clause, unit in (("units", 1e-3), ("units", 37.0), ("sign", -1.0)):
            if clause in clauses and (changed := _in_units(table, unit)):
                yield clause, k, first, _values(model.fit(_studies(changed)), unit)
        for order in (np.arange(k)[::-1], np.roll(np.arange(k), 2)) if "order" in clauses else ():
            yield (
                "order",
                k,
                first,
                _values(model.fit(_studies({x: y[order] for x, y in table.items()}))),
            )
        if "batch" in clauses:
            yield "batch", k, first, {name: x[:, at] for name, x in many.items()}
        if "pickling" in clauses:
            try:
                copy = pickle.loads(cloudpickle.dumps(single))
            except Exception as error:
                raise ContractError(f"{model.name} breaks 'pickling': {error}") from error
            yield "pickling", k, first, _values(copy.model.fit(copy.studies))


def check_model(model: Model | str, *, skip: Sequence[str] = (), seed: int = 0) -> None:
    """Raise ContractError unless a model behaves as every built-in one does.

    Its results must follow a change of "units" or "sign", and be the same in any "order", in a
    "batch" and after "pickling".

    Args:
        model: The model.
        skip: Clauses that are not meant to hold, such as "units" under a fixed prior.
        seed: Of the random numbers.
    """
    model = model_named(model).without_sampling()
    rng = np.random.default_rng(seed)
    skipped = [choose("clause", x, CLAUSES) for x in ([skip] if isinstance(skip, str) else skip)]
    clauses = [x for x in CLAUSES if x not in skipped]
    refusals: list[DataError] = []
    with notes_only():
        for kind in _KINDS:
            if kind in _KINDS[3:] and len(refusals) < _KINDS.index(kind):  # it has taken others
                break
            tables = [kind(rng, k, tau2) for k, tau2 in ((5, 0.0), (7, 0.02), (9, 1.0), (12, 0.1))]
            try:
                model.fit(_studies(tables[-1]))
            except DataError as error:
                refusals.append(error)
                continue
            for clause, k, first, second in _trials(model, tables, clauses):
                for name, values in first.items():
                    if np.isnan(values[0]) and name in ("mu", "tau2"):
                        gaps = np.isnan(tables[0].get("variance", 0.0)).any()
                        more = " with missing variances. Its family's accept() may refuse those"
                        raise ContractError(
                            f"{model.name} gives no {name} for {k} studies{more if gaps else ''}."
                        )
                    if not np.allclose(second[name], values, 1e-4, 1e-6, equal_nan=True):
                        raise ContractError(
                            f"{model.name} breaks {clause!r}: with {k} studies, {name} and its "
                            f"limits should be {values}, but are {second[name]}."
                        )
    if len(refusals) == len(_KINDS):
        raise ContractError(f"{model.name} fits none of the trial studies. {refusals[0]}")
