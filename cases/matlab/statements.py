"""MATLAB statements: assignments, `if`, and MATPOWER's named columns. Anything else is refused with its line."""

from typing import Any

import numpy as np

from cases.errors import MAX_NESTING, shown
from cases.matlab.expressions import Evaluator, scalar
from cases.matlab.scanner import Scanner


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's idx_* functions return, in their order.
COLUMNS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, 1, 2, 3, 4, 5]),
}
OPENERS = {"if", "for", "parfor", "while", "switch", "try"}
ENDS = {"end", "endif", "endfunction"}
PRINTING = {"disp", "fprintf", "warning"}


def evaluate(text: str, source: str) -> dict[str, Any]:
    """The fields of the struct that a case file returns."""
    script = _Script(Scanner(text, source))
    with np.errstate(all="ignore"):
        return script.run()


class _Script(Evaluator):
    def run(self) -> dict[str, Any]:
        scanner = self.scanner
        self._skip_separators()
        outputs = self._header() if self._keyword() == "function" else ["mpc"]
        if self._block(0) in ("else", "elseif"):
            raise scanner.error("this else has no if")
        if self._keyword() in ENDS:
            scanner.advance()
            self._skip_separators()
            if scanner.token.kind != "end" and self._keyword() != "function":
                raise scanner.error("there are statements after the function's end")
        if len(outputs) > 1:  # Version 1 of the format returns each table by itself.
            return {name: self.variables[name] for name in outputs if name in self.variables}
        case = self.variables.get(outputs[0])
        if not isinstance(case, dict):
            raise scanner.error(f"not a MATPOWER case: it never sets the fields of {shown(outputs[0])}")
        return case

    def _keyword(self) -> str:
        return self.scanner.token.text if self.scanner.token.kind == "name" else ""

    def _skip_separators(self) -> None:
        while self.scanner.accept(";", ",", "\n"):
            pass

    def _header(self) -> list[str]:
        self.scanner.advance()
        outputs = self._name_list() if self.scanner.at("[") else [self.scanner.name()]
        while not self.scanner.at("\n", ";") and self.scanner.token.kind != "end":
            self.scanner.advance()
        return outputs or ["mpc"]

    def _name_list(self) -> list[str]:
        self.scanner.expect("[")
        found = []
        while not self.scanner.accept("]"):
            found.append("~" if self.scanner.accept("~") else self.scanner.name())
            self.scanner.accept(",")
        return found

    def _block(self, depth: int) -> str:
        """Run statements up to the keyword that ends the block, and return it; "" at the end of the file."""
        scanner = self.scanner
        while True:
            self._skip_separators()
            keyword = self._keyword()
            if scanner.token.kind == "end" or keyword in (*ENDS, "else", "elseif", "function", "return"):
                return keyword
            if keyword == "if":
                if self._conditional(depth + 1):
                    return "return"
                continue
            self._statement(keyword)
            if scanner.token.kind != "end" and not scanner.at(";", ",", "\n"):
                raise scanner.unexpected("the end of the statement")

    def _conditional(self, depth: int) -> bool:
        """Run the first arm whose condition holds. True if it returned."""
        scanner, opened, done = self.scanner, self.scanner.token.start, False
        if depth > MAX_NESTING:
            raise scanner.error(f"if is nested more than {MAX_NESTING} deep")
        while (keyword := self._keyword()) not in ENDS:
            if keyword not in ("if", "elseif", "else"):
                raise scanner.error("this if has no end", opened)
            scanner.advance()
            if done or not (keyword == "else" or self._holds()):
                self._skip_arm()
            elif self._block(depth) == "return":
                return True
            else:
                done = True
        scanner.advance()
        return False

    def _holds(self) -> bool:
        value = self.numeric(self.expression())
        return bool(value.size and value.all())

    def _skip_arm(self) -> None:
        scanner, blocks, brackets, member = self.scanner, 0, 0, False
        while scanner.token.kind != "end":
            keyword = "" if brackets or member else self._keyword()
            if not blocks and keyword in (*ENDS, "else", "elseif"):
                return
            blocks += (keyword in OPENERS) - (keyword in ENDS or keyword in ("endfor", "endwhile"))
            brackets += scanner.at("(", "[", "{") - scanner.at(")", "]", "}")
            member = scanner.at(".")
            scanner.advance()

    def _statement(self, keyword: str) -> None:
        scanner, start = self.scanner, self.scanner.token.start
        if scanner.at("["):
            self._column_names()
        elif keyword == "define_constants":
            scanner.advance()
            self.variables |= {name: scalar(number) for table in COLUMNS.values() for name, number in table.items()}
        elif keyword in PRINTING and keyword not in self.variables:
            scanner.advance()
            scanner.expect("(")
            while not scanner.accept(")"):
                self.expression()
                scanner.accept(",")
        elif keyword in OPENERS or not keyword or not self._assignment():
            statement = scanner.text[start : start + 100].split("\n")[0].strip()
            raise scanner.error(f"unsupported statement {shown(statement)}: only assignments and if are read", start)

    def _column_names(self) -> None:
        targets = self._name_list()
        self.scanner.expect("=")
        start, function = self.scanner.token.start, self.scanner.name()
        if function not in COLUMNS or len(targets) > len(COLUMNS[function]):
            raise self.scanner.error(f"unsupported call of {shown(function)}", start)
        if self.scanner.accept("("):
            self.scanner.expect(")")
        self.variables |= dict(zip(targets, map(scalar, COLUMNS[function].values()), strict=False))

    def _assignment(self) -> bool:
        """Values are never changed in place, since other names may share them."""
        scanner = self.scanner
        path = [scanner.name()]
        while scanner.accept("."):
            path.append(scanner.name())
        owners = [self.variables]
        for name in path[:-1]:
            inner = owners[-1].get(name, {})
            if not isinstance(inner, dict) or len(path) > MAX_NESTING:
                raise scanner.error(f"{shown(name)} is not a struct")
            owners.append(dict(inner))
        old = owners[-1].get(path[-1])
        subscripts = self.subscripts(old) if scanner.at("(") and isinstance(old, np.ndarray) else None
        if not scanner.accept("="):
            return False
        value = self.expression()
        if subscripts is not None:
            value = self._replaced(self.numeric(old), subscripts, self.numeric(value))
        for owner, name in zip(reversed(owners), reversed(path), strict=True):
            owner[name], value = value, owner
        return True

    def _replaced(self, old: Any, subscripts: tuple[Any, Any], value: Any) -> Any:
        shape = (len(subscripts[0]), len(subscripts[1]))
        self.spend(old.size)
        if value.shape == (0, 0):
            for axis in (0, 1):
                if shape[1 - axis] == old.shape[1 - axis]:
                    return np.delete(old, subscripts[axis], axis=axis)
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            raise self.scanner.error(f"cannot assign a {value.shape} matrix to a {shape} part")
        new = old.astype(float)
        new[np.ix_(*subscripts)] = value if value.size == 1 else value.reshape(shape)
        return new
