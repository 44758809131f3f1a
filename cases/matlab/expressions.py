"""MATLAB expressions over real matrices, strings, cell arrays and structs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cases.arrays import Index, Real
from cases.errors import MAX_ARRAY_CELLS, MAX_NESTING, shown
from cases.matlab.scanner import Scanner

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "true": 1, "false": 0}
CONSTANTS["eps"] = 2.0**-52
FUNCTIONS: dict[str, Callable[[Real], Any]] = {
    **{
        name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "abs", "floor", "ceil")
    },
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "deg2rad": np.deg2rad,
    "rad2deg": np.rad2deg,
}
FILLED = {"zeros": 0.0, "ones": 1.0}
RANGE, UNARY, POWER = 5, 8, 9
OPERATORS: dict[str, tuple[int, Callable[[Real, Real], Any]]] = {
    "||": (0, np.logical_or),
    "&&": (1, np.logical_and),
    "|": (2, np.logical_or),
    "&": (3, np.logical_and),
    "==": (4, np.equal),
    "~=": (4, np.not_equal),
    "!=": (4, np.not_equal),
    "<": (4, np.less),
    "<=": (4, np.less_equal),
    ">": (4, np.greater),
    ">=": (4, np.greater_equal),
    "+": (6, np.add),
    "-": (6, np.subtract),
    "*": (7, np.multiply),
    ".*": (7, np.multiply),
    "/": (7, np.divide),
    "./": (7, np.divide),
    "^": (POWER, np.power),
    ".^": (POWER, np.power),
}
MAX_WORK = 20 * MAX_ARRAY_CELLS


def scalar(value: float) -> Real:
    return np.full((1, 1), float(value))


class Evaluator:
    """Evaluates as it parses. Numbers are 2-D arrays, cell arrays are lists of rows, and structs are dicts."""

    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner
        self.variables: dict[str, Any] = {}
        self._depth = 0
        self._work = 0
        self._extent: int | None = None

    def expression(self, weakest: int = 0, *, in_matrix: bool = False) -> Any:
        scanner = self.scanner
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise scanner.error(f"an expression is nested more than {MAX_NESTING} deep")
        value = self._operand(max(weakest, UNARY), in_matrix)
        while scanner.token.kind == "symbol":
            symbol = scanner.token.text
            if symbol in ("'", ".'") and weakest <= POWER:
                scanner.advance()
                value = self.numeric(value).T
            elif symbol == ":" and weakest <= RANGE:
                value = self._range(value, in_matrix)
            elif symbol in OPERATORS and OPERATORS[symbol][0] >= weakest:
                if in_matrix and symbol in "+-" and scanner.token.spaced and not scanner.blank_follows():
                    break
                scanner.advance()
                value = self._apply(symbol, value, self.expression(OPERATORS[symbol][0] + 1, in_matrix=in_matrix))
            else:
                break
        self._depth -= 1
        return value

    def numeric(self, value: Any) -> Real:
        if not isinstance(value, np.ndarray):
            raise self.scanner.error("a number or a matrix is needed here")
        return value

    def subscripts(self, matrix: Real) -> tuple[Index, Index]:
        """Read `(rows, columns)`, or `(positions)` of a vector, as zero-based indices."""
        scanner, found = self.scanner, []
        scanner.expect("(")
        outer = self._extent
        for axis in (0, 1):
            self._extent = matrix.shape[axis]
            if scanner.accept(":"):
                found.append(np.arange(self._extent))
            else:
                found.append(self._positions(self.expression(), self._extent))
            if not axis and not scanner.accept(","):
                if matrix.shape[1] != 1:
                    raise scanner.error("give both a row and a column")
                found.append(np.zeros(1, dtype=int))
                break
        self._extent = outer
        scanner.expect(")")
        self.spend(len(found[0]) * len(found[1]))
        return found[0], found[1]

    def spend(self, cells: float) -> None:
        """Account for an array about to be made, so that a short file cannot use endless memory or time."""
        if not cells <= MAX_ARRAY_CELLS or self._work + cells > MAX_WORK:
            raise self.scanner.error(f"too much data: an array may have {MAX_ARRAY_CELLS:,} entries")
        self._work += int(cells)

    def _positions(self, value: Any, extent: int) -> Index:
        value = self.numeric(value).ravel(order="F")
        if value.dtype == bool:
            value = np.flatnonzero(value) + 1
        if not ((value >= 1) & (value <= extent) & (value == np.floor(value))).all():
            raise self.scanner.error(f"an index must be a whole number from 1 to {extent}")
        return value.astype(int) - 1

    def _operand(self, strength: int, in_matrix: bool) -> Any:
        scanner = self.scanner
        if scanner.at("-", "+", "~", "!"):
            symbol = scanner.advance().text
            value = self.numeric(self.expression(strength, in_matrix=in_matrix))
            self.spend(value.size)
            return value == 0 if symbol in "~!" else value * (-1.0 if symbol == "-" else 1.0)
        if scanner.token.kind == "number":
            return scalar(float(scanner.advance().text.lower().replace("d", "e")))
        if scanner.token.kind == "string":
            return scanner.advance().text
        if scanner.token.kind == "name":
            return self._reference(in_matrix)
        if scanner.accept("("):
            value = self.expression()
            scanner.expect(")")
            return value
        if scanner.at("["):
            return self._matrix()
        if scanner.at("{"):
            return [row for _, row in self._rows("}")]
        raise scanner.unexpected("a value")

    def _reference(self, in_matrix: bool) -> Any:
        scanner = self.scanner
        start, name = scanner.token.start, scanner.advance().text
        if name == "end" and self._extent is not None:
            return scalar(self._extent)
        if name not in self.variables:
            if name in CONSTANTS:
                return scalar(CONSTANTS[name])
            if name in FUNCTIONS or name in FILLED or name == "size":
                return self._call(name)
            raise scanner.error(f"{shown(name)} is not a variable, nor a function that a case file may use", start)
        value = self.variables[name]
        while not (in_matrix and scanner.token.spaced):
            if scanner.accept("."):
                member = scanner.name()
                if not isinstance(value, dict) or member not in value:
                    raise scanner.error(f"there is no field {shown(member)}", start)
                value = value[member]
            elif scanner.at("("):
                matrix = self.numeric(value)
                value = matrix[np.ix_(*self.subscripts(matrix))]
            else:
                break
        return value

    def _call(self, name: str) -> Real:
        self.scanner.expect("(")
        arguments = [self.numeric(self.expression())]
        while self.scanner.accept(","):
            arguments.append(self.numeric(self.expression()))
        self.scanner.expect(")")
        if name in FUNCTIONS and len(arguments) == 1:
            self.spend(arguments[0].size)
            return self._real(FUNCTIONS[name](arguments[0] * 1.0), arguments[0])
        if name == "size" and len(arguments) == 2 and arguments[1].size == 1:
            return scalar(arguments[0].shape[self._positions(arguments[1], 2)[0]])
        if name in FILLED and len(arguments) == 2 and all(argument.size == 1 for argument in arguments):
            shape = [int(self._positions(argument + 1, MAX_ARRAY_CELLS)[0]) for argument in arguments]
            self.spend(math.prod(shape))
            return np.full(shape, FILLED[name])
        raise self.scanner.error(f"these arguments of {name} are not supported")

    def _real(self, result: Real, *operands: Real) -> Real:
        if np.isnan(result).any() and not any(np.isnan(operand).any() for operand in operands):
            raise self.scanner.error("the result is not a real number")
        return result

    def _apply(self, symbol: str, left: Any, right: Any) -> Real:
        left, right = self.numeric(left), self.numeric(right)
        scalars = [operand.size == 1 for operand in (left, right)]
        if not {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(symbol, True):
            raise self.scanner.error(f"{symbol} between matrices is not supported; for entry by entry, write .{symbol}")
        try:
            self.spend(math.prod(np.broadcast_shapes(left.shape, right.shape)))
        except ValueError:
            raise self.scanner.error(f"the sizes {left.shape} and {right.shape} do not fit {symbol}") from None
        return self._real(OPERATORS[symbol][1](left * 1.0, right * 1.0), left, right)

    def _range(self, first: Any, in_matrix: bool) -> Real:
        parts = [self.numeric(first)]
        while self.scanner.accept(":"):
            parts.append(self.numeric(self.expression(RANGE + 1, in_matrix=in_matrix)))
        if len(parts) > 3 or any(part.size != 1 for part in parts):
            raise self.scanner.error("a range is start:stop or start:step:stop")
        start, stop, step = float(parts[0].item()), float(parts[-1].item()), parts[1].item() if parts[2:] else 1.0
        count = max(np.floor((stop - start) / step + 1e-10) + 1, 0) if step else 0
        self.spend(count)
        return (start + step * np.arange(count))[None, :]

    def _rows(self, closing: str) -> list[tuple[int, list[Any]]]:
        scanner = self.scanner
        opened = scanner.advance().start
        rows: list[tuple[int, list[Any]]] = []
        row: list[Any] = []
        while not scanner.accept(closing):
            if scanner.token.kind == "end":
                raise scanner.error(f"this bracket has no closing {closing}", opened)
            if scanner.accept(";", "\n"):
                row = []
                continue
            if not row:
                rows.append((scanner.token.start, row))
            row.append(self.expression(in_matrix=True))
            if not (scanner.accept(",") or scanner.token.spaced or scanner.at(";", "\n", closing)):
                raise scanner.unexpected(f"a separator or {closing}")
        return rows

    def _matrix(self) -> Any:
        if (table := self.scanner.plain_table()) is not None:
            return table
        rows = self._rows("]")
        if rows and all(isinstance(entry, str) for _, row in rows for entry in row):
            self.spend(sum(len(entry) for _, row in rows for entry in row))
            return "".join(rows[0][1]) if len(rows) == 1 else [["".join(row)] for _, row in rows]
        blocks: list[Real] = []
        self.spend(sum(self.numeric(entry).size for _, row in rows for entry in row))
        for start, row in rows:
            parts = [entry for entry in row if entry.size]
            if len({part.shape[0] for part in parts}) > 1:
                raise self.scanner.error("the parts of this row differ in height", start)
            if parts:
                blocks.append(np.hstack(parts))
                if (width := blocks[-1].shape[1]) != blocks[0].shape[1]:
                    raise self.scanner.error(
                        f"this row has {width} entries, and the first has {blocks[0].shape[1]}", start
                    )
        return np.vstack(blocks) if blocks else np.zeros((0, 0))
