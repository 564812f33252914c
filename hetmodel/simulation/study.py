"""A simulation study: its file, checked, and cut into scenarios."""

from __future__ import annotations

import hashlib
import inspect
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from hetmodel.analysis.comparison import names_by_settings, unique_names
from hetmodel.errors import DataError, choose, expect, unknown, whole_number
from hetmodel.inference.intervals.custom import Custom
from hetmodel.inference.measures import quantity_named
from hetmodel.inference.numerics import check_level
from hetmodel.inference.registry import METHODS
from hetmodel.kernels.normal.resampling import STATISTICS
from hetmodel.models.base import Model, model_named
from hetmodel.models.estimators import Estimator
from hetmodel.output.write import plain
from hetmodel.results.storage import LATER
from hetmodel.simulation import clusters, counts, sources  # noqa: F401 (they register designs)
from hetmodel.simulation.designs import DESIGNS, Design

FORMAT = 2  # of a study's folder
COLUMNS = ("model", "quantity", "interval", "metric", "value", "mcse")
_RUN: dict[str, Any] = {
    "models": ["REML"],
    "quantities": ["mu", "tau2"],
    "intervals": {},
    "replicates": 1000,
    "seed": 0,
    "level": 0.95,
    "tests": [],
    "resamples": None,
    "agreement": [],
    "cutoffs": [0.25, 0.5, 0.75],
    "widest_at_zero": False,
    "chunk": None,
}


@dataclass(frozen=True)
class Entrant:
    model: Model
    complete_cases: bool = False  # leave out the studies that lack a variance


@dataclass(frozen=True)
class Study:
    design: Design | str
    settings: Mapping[str, Any]  # a list is a factor
    models: Mapping[str, Entrant]
    quantities: Sequence[str]
    intervals: Mapping[str, Sequence[str]]
    replicates: int
    seed: int
    level: float
    tests: Sequence[str]
    resamples: int | None
    agreement: Sequence[str]
    cutoffs: Sequence[float]
    widest_at_zero: bool
    chunk: int | None
    custom: Sequence[Custom] = ()  # the user's interval methods among `intervals`
    # How a folder was begun. These are no part of what the user asked for.
    format: int = FORMAT
    methods: Mapping[str, Mapping[str, Sequence[str]]] | None = None  # by model and quantity

    @property
    def factors(self) -> list[str]:
        return [name for name, value in self.settings.items() if isinstance(value, list)]

    def scenarios(self) -> list[dict[str, Any]]:
        crossed = product(*(self.settings[name] for name in self.factors))
        found = [
            {**self.settings, **dict(zip(self.factors, levels, strict=True))} for levels in crossed
        ]
        for settings in found:
            given = [
                x["values"] for x in settings.values() if isinstance(x, Mapping) and "values" in x
            ]
            if given and isinstance(self.design, str) and isinstance(given[0], Sequence):
                settings.setdefault("k", len(given[0]))
        return found

    def chunks(self, settings: Mapping[str, Any]) -> list[int]:
        """The replicates in each chunk. They depend on the study alone, never on the workers."""
        k = settings.get("k")
        slow = (
            self.tests
            or settings.get("missing")
            or any(x.model.gives_posterior for x in self.models.values())
        )
        size = self.chunk or max(
            min(1_000 if slow else 10_000, 200_000 // (k if isinstance(k, int) else 200)), 1
        )
        return [min(size, self.replicates - done) for done in range(0, self.replicates, size)]

    def description(self) -> dict[str, Any]:
        """All that decides the result, in JSON's types."""
        found = plain(_described(self))
        left_out = ("format", "methods", *([] if self.custom else ["custom"]))
        return {key: value for key, value in found.items() if key not in left_out}

    def register(self) -> None:
        """A worker in another process has not seen the user's methods."""
        for method in self.custom:
            if not any(x.custom is method for group in METHODS.values() for x in group):
                method.register()


def _described(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        about = {field.name: _described(getattr(value, field.name)) for field in fields(value)}
        if isinstance(value, Model) and value.gives_posterior:
            about = {name: x for name, x in about.items() if x != LATER.get(name, ...)}
        return {"class": type(value).__name__, **about}
    if isinstance(value, Mapping):  # the order of factors decides the random streams
        return [[key, _described(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    return _function_identity(value) if callable(value) else value


def _function_identity(function: Callable[..., Any]) -> str:
    """Its name, and a digest of its code and of the values bound into it."""
    inner = getattr(function, "func", function)
    try:
        code = inspect.getsource(inner)
    except (OSError, TypeError):
        body = getattr(inner, "__code__", None)
        code = (
            repr((body.co_code, [c for c in body.co_consts if not inspect.iscode(c)]))
            if body
            else ""
        )
    bound = [cell.cell_contents for cell in getattr(inner, "__closure__", None) or ()]
    bound += [
        getattr(function, name, None)
        for name in ("args", "keywords", "__defaults__", "__kwdefaults__")
    ]
    code += repr([value for value in bound if " at 0x" not in repr(value)])
    digest = hashlib.sha256(code.encode()).hexdigest()[:16]
    return f"{getattr(inner, '__name__', type(inner).__name__)}:{digest}"


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _check_keys(where: str, given: Any, allowed: Any) -> None:
    if not isinstance(given, Mapping):
        raise DataError(f"{where} must be a table, not {given!r}.")
    for key in given:
        if key not in allowed:
            raise unknown(f"key in {where},", key, allowed)


def _entrant(given: Any) -> tuple[str | None, Entrant]:
    """From a name, a model, a function, or a table with `model`, `label` and settings."""
    settings = dict(given) if isinstance(given, Mapping) else {"model": given}
    what = settings.pop("model", None)
    label = settings.pop("label", None)
    complete = bool(settings.pop("complete_cases", False))
    model = Estimator(what) if callable(what) and not isinstance(what, type) else model_named(what)
    _check_keys(f"the model {model.name}", settings, [field.name for field in fields(model)])
    if model.gives_posterior:
        if settings.get("engine", "exact") != "exact":
            raise DataError("A simulation takes the exact engine; leave out engine.")
        settings["engine"] = "exact"
    return label, Entrant(replace(model, **settings), complete)


def _entrants(given: Any, numbered: bool) -> dict[str, Entrant]:
    if isinstance(given, Mapping) and "model" not in given:
        return {str(label): _entrant(model)[1] for label, model in given.items()}
    found = [_entrant(model) for model in _as_list(given)]
    names = (unique_names if numbered else names_by_settings)([x.model for _, x in found])
    labelled = {label or name: entrant for name, (label, entrant) in zip(names, found, strict=True)}
    if len(labelled) < len(found) or not found:
        raise DataError("models must name at least one model, each with a label of its own.")
    return labelled


def _design(table: Mapping[str, Any], folder: Path) -> tuple[Design | str, dict[str, Any]]:
    settings = {
        name: _as_list(x) if isinstance(x, tuple | range) else x for name, x in table.items()
    }
    kind = settings.pop("kind", "normal")
    kind = kind if callable(kind) else choose("kind", kind, DESIGNS)
    functions = [kind] if callable(kind) else [DESIGNS[kind], DESIGNS[kind].own]  # type: ignore[attr-defined]
    parameters = [
        p
        for f in functions
        for p in list(inspect.signature(f).parameters.values())[2 + (f in functions[1:]) :]
    ]
    named = {p.name: p for p in parameters if p.kind != p.VAR_KEYWORD}
    if not callable(kind) or len(named) == len(parameters):
        _check_keys("[design]", settings, ["kind", *named])
    for name, value in settings.items():
        if isinstance(value, list) and (not value or name in COLUMNS):
            raise DataError(
                f"The factor {name} needs at least one level, and a name other than "
                f"{', '.join(COLUMNS)}."
            )
        levels = [sources.copied(name, level, folder) for level in _as_list(value)]
        settings[name] = levels if isinstance(value, list) else levels[0]
    has_values = "'values'" in repr(settings)
    for name, parameter in named.items():
        if (
            parameter.default is parameter.empty
            and name not in settings
            and not (name == "k" and has_values)
        ):
            raise DataError(f"[design] needs {name}.")
    return kind, settings


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    except ValueError as error:
        raise DataError(f"{str(path)!r} is not valid TOML: {error}.") from None


def load_study(source: str | os.PathLike[str] | Mapping[str, Any], numbered: bool = False) -> Study:
    """From a TOML file, or a dict of the same shape.

    With `numbered`, models of one name are told apart by number, as in folders before 0.3.0.
    """
    expect(source, (str, os.PathLike, Mapping), "simulate", "a TOML file or a dict")
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    given = source if isinstance(source, Mapping) else _read_toml(Path(source))
    _check_keys("the study", given, ("design", "run"))
    if not isinstance(given.get("design"), Mapping):
        raise DataError("The study needs a [design] table.")
    _check_keys("[run]", given.get("run", {}), _RUN)
    run = _RUN | dict(given.get("run", {}))
    for name in ("quantities", "agreement"):
        run[name] = list(
            dict.fromkeys(quantity_named(quantity).name for quantity in _as_list(run[name]))
        )
    run["tests"] = [choose("test", name, STATISTICS) for name in _as_list(run["tests"])]
    _check_keys(
        "intervals (which may name only the run's quantities)", run["intervals"], run["quantities"]
    )
    run["intervals"] = {
        name: list(
            dict.fromkeys(
                choose(f"interval method for {name},", x, _all_methods(name))
                for x in _as_list(chosen)
            )
        )
        for name, chosen in run["intervals"].items()
    }
    for name, least in (("replicates", 2), ("seed", 0), ("resamples", 1), ("chunk", 1)):
        run[name] = None if run[name] is None else whole_number(name, run[name], least)
    cutoffs = run["cutoffs"] = _as_list(run["cutoffs"])
    if (
        not all(isinstance(x, int | float) for x in cutoffs)
        or sorted(cutoffs) != cutoffs
        or len(run["agreement"]) == 1
    ):
        raise DataError("agreement needs two measures or more, and cutoffs must be rising numbers.")
    run |= {"level": check_level(run["level"]), "models": _entrants(run["models"], numbered)}
    custom = {
        id(x.custom): x.custom
        for name, chosen in run["intervals"].items()
        for x in METHODS.get(quantity_named(name).group, ())
        if x.custom and x.name in chosen
    }
    return Study(*_design(given["design"], folder), **run, custom=list(custom.values()))


def _all_methods(quantity: str) -> list[str]:
    return list({x.name: None for x in METHODS.get(quantity_named(quantity).group, ())})
