"""The design matrix of a meta-regression."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, expect, listing, plural, unknown, warn
from hetmodel.io.cells import as_text, is_plain_number
from hetmodel.notes import Note, caution


def check_column(studies: Studies, name: str) -> list[Note]:
    """Warnings about likely slips in a column by which to explain, group or sort.

    Gaps are refused: dropping those studies would change what is being explained.
    """
    import pandas as pd

    values = studies.column(name)
    if (gaps := pd.isna(values)).any():
        names = listing(label for label, gap in zip(studies.labels, gaps, strict=True) if gap)
        raise DataError(
            f"Column {name!r} is empty for {plural(int(gaps.sum()))} ({names}). Fill it in, or "
            "remove those studies (studies.subset in Python)."
        )
    slips = _slips(name, values, studies.labels) if values.dtype == object else ()
    return [warn(caution("slip-in-column", text)) for text in slips]


def _slips(name: str, values: Array, labels: Sequence[str]) -> Iterator[str]:
    texts = list(map(as_text, values))
    others = {text for text in set(texts) if not is_plain_number(text)}
    odd = [f"{x!r} in {label}" for label, x in zip(labels, texts, strict=True) if x in others]
    if 0 < len(odd) < len(texts) / 2:
        yield (
            f"Column {name!r} is taken as text, not numbers, because of {listing(odd)}. "
            "Correct that if it is a slip."
        )
    spellings: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        spellings.setdefault(text.casefold().replace(" ", ""), []).append(text)
    if alike := [" and ".join(map(repr, x)) for x in spellings.values() if len(x) > 1]:
        yield f"Column {name!r} has {listing(alike)}, which count as different. Spell them alike."


def levels_of(values: Array) -> dict[str, Any]:
    """A factor's values by their labels: in numerical order, or else alphabetical."""
    found = {as_text(value): value for value in values.tolist()}
    numeric = all(isinstance(value, Real) for value in found.values())
    return dict(sorted(found.items(), key=lambda item: item[1] if numeric else item[0]))


class Moderators:
    """A list of names, or a single column's name, is never evaluated; other text is a formula."""

    def __init__(self, studies: Studies, moderators: str | Sequence[str]) -> None:
        expect(moderators, Iterable, "regress", "a column, a list of columns or a formula")
        self._frame = studies.table()
        self._spec = None
        self.given = moderators = moderators if isinstance(moderators, str) else list(moderators)
        self.notes: list[Note] = []
        self.levels: dict[str, dict[str, Any]] = {}  # of each factor, its values by their labels
        if isinstance(moderators, str) and moderators not in self._frame:
            self.names, self.matrix = self._from_formula(studies, moderators)
        else:
            self.columns = [moderators] if isinstance(moderators, str) else list(moderators)
            self._learn_levels(studies)
            self.names, self.matrix = self._from_names(self._frame)
        self.slopes = len(self.names) - 1
        self.centre = self.matrix.mean(axis=0)
        self._check(studies)

    def _learn_levels(self, studies: Studies) -> None:
        for name in self.columns:
            self.notes += check_column(studies, name)
            if (values := studies.column(name)).dtype == object:
                self.levels[name] = levels_of(values)
                if len(self.levels[name]) == 1:
                    raise DataError(f"Column {name!r} is the same for every study. Leave it out.")

    def _from_names(self, frame: Any) -> tuple[list[str], Array]:
        """Treatment coding against the first level, as formulas have."""
        columns = [("Intercept", np.ones(len(frame)))]
        for name in self.columns:
            if name in self.levels:
                text = np.array(list(map(as_text, frame[name])))
                columns += [(f"{name}[T.{x}]", 1.0 * (text == x)) for x in [*self.levels[name]][1:]]
            else:
                columns.append((name, frame[name].to_numpy(dtype=float)))
        return [name for name, _ in columns], np.column_stack([x for _, x in columns])

    def _build(self, frame: Any, spec: Any = None) -> Any:
        """The formula's matrix: afresh, or by the specification stored for the studies."""
        import formulaic

        try:
            with np.errstate(all="ignore"):
                if spec is not None:
                    return spec.get_model_matrix(frame, context={})
                parsed = formulaic.Formula(self._formula)
                if not isinstance(parsed, formulaic.SimpleFormula):
                    raise DataError(
                        "Give only one right-hand side, such as 'a + b', with no ~ or |."
                    )
                return parsed.get_model_matrix(frame, na_action="ignore", context={})
        except DataError:
            raise
        except Exception as error:  # a formula is code, and can fail in any way
            why = (str(error).splitlines() or [type(error).__name__])[0]
            raise DataError(
                f"Cannot build the formula {self._formula!r}: {why} The columns are: "
                f"{listing(self._frame.columns, 40)}."
            ) from None

    def _needs(self, name: str) -> bool:
        """formulaic's own list of variables misses dotted names and those inside transforms."""
        if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", self._formula):
            return False
        try:
            self._build(self._frame.drop(columns=name))
        except DataError:
            return True
        return False

    def _from_formula(self, studies: Studies, formula: str) -> tuple[list[str], Array]:
        self._formula, frame = formula, self._frame
        if formula.strip().isidentifier() and formula.strip() not in frame:
            raise unknown("column", formula.strip(), frame.columns)
        self.columns = sorted(filter(self._needs, frame.columns))
        self._learn_levels(studies)
        matrix = self._build(frame)
        if list(matrix.columns[:1]) != ["Intercept"]:
            raise DataError("Keep the intercept; at() gives the mean of each level.")
        self._spec = matrix.model_spec
        for name in self.columns:  # numbers too are a factor, as in C(grade)
            if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula):
                self.levels[name] = levels_of(studies.column(name))
        return list(matrix.columns), matrix.to_numpy(dtype=float)

    def _check(self, studies: Studies) -> None:
        k, p = self.matrix.shape
        if not np.isfinite(self.matrix).all():
            row, column = np.argwhere(~np.isfinite(self.matrix))[0]
            raise DataError(
                f"Study {studies.labels[row]!r}, moderator {self.names[column]!r}: the value is "
                "not finite. Correct it, or change the formula."
            )
        if self.slopes and k <= p:
            raise DataError(
                f"{plural(k)} cannot give {p} coefficients and tau2: at least {p + 1} are needed. "
                "Use fewer moderators, or merge levels."
            )
        # Centred, so that a moderator's origin costs no precision.
        self._shift = np.r_[0.0, self.centre[1:]]
        centred = self.matrix - self._shift
        self._basis, self._triangle = np.linalg.qr(centred)
        rounding = 1e-13 * np.linalg.norm(self.matrix, axis=0)
        left = np.abs(np.diag(self._triangle))
        if (redundant := left <= 1e-8 * np.linalg.norm(centred, axis=0) + rounding).any():
            at = int(redundant.argmax())
            raise DataError(
                f"The moderators are collinear: {self.names[at]!r} is constant or follows from "
                f"{listing(map(repr, self.names[:at]))}. Leave it out."
            )

    def towards(self, contrast: Array) -> Array | None:
        """A design for the kernels that spans the same space, and whose last coefficient is
        this combination of the coefficients. None if there is only the intercept."""
        if not self.slopes:
            return None
        direction = np.linalg.solve(self._triangle.T, contrast - contrast[0] * self._shift)
        others = np.linalg.qr(direction[:, None], mode="complete")[0][:, 1:]
        design = self._basis @ np.column_stack([others, direction / (direction @ direction)])
        return np.vstack([design, design.mean(axis=0)])

    def rows(self, values: Mapping[str, Any]) -> tuple[Any, Array]:
        """New moderator values as a DataFrame, and as rows of the design matrix."""
        import pandas as pd

        for name in values:
            if name not in self.columns and not isinstance(values, pd.DataFrame):
                raise unknown("moderator", name, self.columns)
        if absent := [name for name in self.columns if name not in values]:
            raise DataError(f"Give a value for every moderator; {listing(absent)} has none.")
        try:
            given = np.broadcast_arrays(
                *(np.array(values[c], dtype=object, ndmin=1) for c in self.columns)
            )
            columns = {c: self._typed(c, x) for c, x in zip(self.columns, given, strict=True)}
        except DataError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The moderators need numbers or levels, equally many of each: {error}."
            ) from None
        frame = pd.DataFrame(columns, index=range(len(given[0]) if given else 1))
        if not len(frame) or frame.isna().any(axis=None):
            raise DataError("A moderator's value is missing.")
        matrix = self._from_names(frame)[1] if self._spec is None else self._replay(frame)
        if not np.isfinite(matrix).all():
            raise DataError("A moderator's value is not finite, or is outside its term's range.")
        return frame, matrix

    def _typed(self, name: str, values: Array) -> Any:
        """New values, of the type that the studies' own have."""
        import pandas as pd

        if name not in self.levels:
            return values.astype(float)
        levels = self.levels[name]
        for label in map(as_text, values):
            if label not in levels:
                raise unknown(f"level of {name},", label, levels)
        return pd.Series([levels[as_text(x)] for x in values], dtype=self._frame[name].dtype)

    def _replay(self, frame: Any) -> Array:
        """Rows by the stored specification, if they do not depend on what other rows there are."""
        import pandas as pd

        if not self.columns:
            return np.ones((len(frame), 1))
        both = pd.concat([self._frame[self.columns], frame], ignore_index=True)
        if unseen := [name for name in self._build(both).columns if name not in self.names]:
            raise DataError(f"No study has the level {listing(unseen)}, so it has no coefficient.")
        alone, among = (self._build(x, self._spec).to_numpy(dtype=float) for x in (frame, both))
        slack = 1e-9 * np.abs(self.matrix).max(axis=0)
        if (np.abs(among - np.vstack([self.matrix, alone])) > slack + 1e-9 * np.abs(among)).any():
            raise DataError(
                f"The formula {self._formula!r} cannot predict: a term depends on the other rows, "
                "as "
                "x - x.mean() does. Use center(x) or scale(x), or write the number into the "
                "formula."
            )
        return alone


_HARMLESS = {
    *("C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "abs"),
    *(
        f"{x}{y}"
        for x in ("", "np.")
        for y in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
    ),
    *(f"contr.{x}" for x in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
}
_ARITHMETIC = (
    *(ast.Expression, ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.keyword),
    *(ast.List, ast.Tuple, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


def is_harmless(formula: str) -> bool:
    """Whether a formula, which runs as Python, holds only arithmetic and usual transforms."""
    import formulaic

    def allowed(node: ast.AST) -> bool:
        if isinstance(node, ast.Call | ast.Attribute):
            return ast.unparse(getattr(node, "func", node)) in _HARMLESS
        return isinstance(node, _ARITHMETIC)

    try:
        parsed: Any = formulaic.Formula(formula)
        code = [x.expr for term in parsed for x in term.factors if x.eval_method.value == "python"]
        # Quoted names are blanked out, which is sound only if no backtick can be inside a string.
        if any("`" in x and re.search("[\"'#]", x) for x in code):
            return False
        trees = [ast.parse(re.sub("`[^`]*`", "x", x), mode="eval") for x in code]
    except Exception:  # the parser's errors have no common class
        return False
    return all(allowed(node) for tree in trees for node in ast.walk(tree))
