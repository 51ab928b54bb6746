"""The layout of a workbook, and the formula of each cell.

Users sort, fill, insert, delete, cut and paste on the sheet ``Scenarios``. Spreadsheets rewrite
ordinary references during such edits, and Excel and LibreOffice do so by different rules, so a row
could end up showing another row's value. For that reason, the rows of ``Scenarios`` and ``Steps``
never refer to each other directly. They look each other up by row number, with ``INDEX(whole
column, ROW())``. All the formulas in a column of ``Scenarios`` have the same text, with no relative
references and no references to their own sheet, so their order does not matter.

Row 2 of ``Steps`` computes the scenario on ``Input``. Each later row ``n`` computes row ``n - 1``
of ``Scenarios``. The columns of ``Steps`` are the factors, the counts of numbers and of filled
cells, the range flag, the values, and then the steps. In the formulas of ``Steps``, ``#`` is a
placeholder for the row number.
"""

from ..._formula.program import Program, Ref, format_step

INSIDE, OUTSIDE, UNKNOWN = "inside the fitted range", "EXTRAPOLATED", "fitted range unknown"
#: The messages that the flag shows when a row has no value.
NOT_NUMBERS = "ERROR: each factor needs a number"
WRONG_NAMES = "ERROR: factor names moved or changed"
FAILED = "ERROR: a step cannot be calculated"
NO_STEPS = "ERROR: fill down the rows of Steps"
MISPLACED = "ERROR: this formula is out of place"

#: The rows of ``Checks``, counting from one. Their entries start in column B.
NAME_ROW, LOW_ROW, HIGH_ROW, HEADER_OK_ROW, LABEL_OK_ROW = 3, 4, 5, 6, 7
SHEET_ROW, HEADER_ROW, COLUMN_ROW = 9, 10, 11
#: The row of ``Input`` that holds the first value, counting from one.
VALUE_ROW = 4

_TEMPLATES = {
    "times": "{}*{}",
    "over": "{}/{}",
    "min": "MIN({},{})",
    "max": "MAX({},{})",
    "abs": "ABS({})",
    "exp": "EXP({})",
    "ramp": "({0}+SQRT({0}*{0}+1))/2",
    "step": "{0}/SQRT({0}*{0}+1)",
    "softplus": "MAX({0},0)-LN((1+TANH(ABS({0})/2))/2)",
    "logistic": "(1+TANH({0}/2))/2",
    "normal": "NORMSDIST({})",
    "bell": "NORMDIST({},0,1,FALSE)",
    "above": "IF({}>{},{},{})",
}


def letters(column: int) -> str:
    """Return the letters of a column, counting from zero."""
    before = letters(column // 26 - 1) if column >= 26 else ""
    return before + chr(ord("A") + column % 26)


class Cells:
    """The formulas of one proxy's workbook, without their equals signs.

    The steps may need several sheets of ``width`` columns each. Their columns are numbered
    consecutively across those sheets.
    """

    def __init__(self, program: Program, has_ranges: bool, width: int) -> None:
        self.fingerprint = program.fingerprint
        self.output_fingerprints = program.output_fingerprints()
        program = program.with_sum()
        self.program, self.has_ranges, self.width = program, has_ranges, width
        self.n_factors, n_outputs = len(program.names), len(program.outputs)
        self.labels = program.labels or ["Value"]
        self.n_numbers, self.n_entries, self.flag = range(self.n_factors, self.n_factors + 3)
        self.values = range(self.flag + 1, self.flag + 1 + n_outputs)
        self.steps = range(self.values.stop, self.values.stop + len(program.steps))
        #: The columns that ``Input`` and ``Scenarios`` show.
        self.shown = [*self.values, self.flag]
        #: The columns of the steps on each of their sheets.
        self.sheets = {
            self._sheet_of(first): range(first, min(first + width, self.steps.stop))
            for first in range(0, self.steps.stop, width)
        }
        #: The rows of ``Input`` that hold the factors, below the values, the flag and a header.
        first = VALUE_ROW + n_outputs + 3
        self.input_rows = range(first, first + self.n_factors)

    def of_steps(self, *, for_input: bool) -> list[str]:
        """Return the formulas of one row of the steps, for ``Input`` or for ``Scenarios``."""
        if for_input:  # Read the cell beside the label, even if its number was moved away.
            given = [f"INDEX(Input!$B:$B,ROW(Input!$A${row}))" for row in self.input_rows]
        else:
            columns = (_whole_column("Scenarios", j) for j in range(self.n_factors))
            given = [f"INDEX({column},ROW()-1)" for column in columns]
        steps = (format_step(step, _TEMPLATES, self._result) for step in self.program.steps)
        texts = [
            # Zeros keep unused rows free of errors, and the counts stop them from showing a value.
            *(f"IF(ISNUMBER({cell}),{cell},0)" for cell in given),
            f"COUNT({','.join(given)})",
            f"COUNTA({','.join(given)})",
            self._flag(LABEL_OK_ROW if for_input else HEADER_OK_ROW),
            *map(self._value, range(len(self.values))),
            *map(_spreadsheet_style, steps),
        ]
        return [text.replace(f"{self._sheet_of(k)}!", "") for k, text in enumerate(texts)]

    def of_scenarios(self) -> list[str]:
        """Return the formulas of the values and the flag in any row of ``Scenarios``."""
        texts = []
        for k, column in enumerate(self.shown):
            found = f"INDEX({_whole_column(self._sheet_of(column), column % self.width)},ROW()+1)"
            # A copy on another sheet or in another column would appear beside the wrong factors.
            in_place = (
                f"AND(_xlfn.SHEET()=Checks!$B${SHEET_ROW},"
                f"COLUMN()=Checks!${letters(k + 1)}${COLUMN_ROW},ROW()>Checks!$B${HEADER_ROW})"
            )
            missing, misplaced = "NA()", "NA()"
            if column == self.flag:
                missing, misplaced = f'"{NO_STEPS}"', f'"{MISPLACED}"'
            texts.append(f"IF({in_place},IF(ISBLANK({found}),{missing},{found}),{misplaced})")
        return texts

    def of_input(self) -> list[str]:
        """Return the formulas of the values and the flag on ``Input``."""
        return [self._cell(column).replace("#", "$2") for column in self.shown]

    def of_factor_flag(self) -> str:
        """Return the formula on ``Input`` that compares one factor with its range."""
        given, low, high = (f"INDEX(${column}:${column},ROW())" for column in "BCD")
        flag = f'IF(OR({given}<{low},{given}>{high}),"{OUTSIDE}","inside")'
        return f'IF(ISNUMBER({given}),{flag},"needs a number")'

    def of_checks(self) -> list[tuple[int, str, dict[str, int]]]:
        """Return the rows of ``Checks``: the number, the title, and each formula's result."""
        headers, labels = {}, {}
        for j, row in enumerate(self.input_rows):
            name = f"{letters(j + 1)}{NAME_ROW}"
            header = f"INDEX({_whole_column('Scenarios', j)},$B${HEADER_ROW})"
            headers[f"IFERROR(1*EXACT({header},{name}),0)"] = 1
            labels[f"IFERROR(1*EXACT(Input!$A${row},{name}),0)"] = 1
        sheet = {f"_xlfn.SHEET({_whole_column('Scenarios', 0)})": 2}
        results = range(self.n_factors, self.n_factors + len(self.shown))
        # Deleting and retyping a header breaks the references to it, so these have defaults.
        top = {f"IFERROR(ROW(Scenarios!${letters(results[0])}$1),1)": 1}
        columns = {f"IFERROR(COLUMN(Scenarios!${letters(j)}$1),{j + 1})": j + 1 for j in results}
        return [
            (HEADER_OK_ROW, "Header on Scenarios is in place (1 = yes)", headers),
            (LABEL_OK_ROW, "Label on Input is in place (1 = yes)", labels),
            (SHEET_ROW, "Position of Scenarios among the sheets", sheet),
            (HEADER_ROW, "Row of the headers on Scenarios", top),
            (COLUMN_ROW, "Columns of the results on Scenarios", columns),
        ]

    def _flag(self, names_ok_row: int) -> str:
        factors = self._span(0, self.n_factors)
        formula = f'"{UNKNOWN}"'
        if self.has_ranges:
            low, high = self._by_factor(LOW_ROW), self._by_factor(HIGH_ROW)
            beyond = f"SUMPRODUCT(({factors}<{low})+({factors}>{high}))"
            formula = f'IF({beyond}>0,"{OUTSIDE}","{INSIDE}")'
        # Counting the numeric steps detects an overflow, or a row that was only partly filled down.
        spans = [
            self._span(max(columns.start, self.steps.start), columns.stop)
            for columns in self.sheets.values()
            if columns.stop > self.steps.start
        ]
        n_cells = self.n_factors + len(self.steps)
        problems = {
            f"NOT(AND({self._by_factor(names_ok_row)}))": WRONG_NAMES,
            f"{self._cell(self.n_entries)}=0": "",
            f"{self._cell(self.n_numbers)}<{self.n_factors}": NOT_NUMBERS,
            f"COUNT({','.join([factors, *spans])})<{n_cells}": FAILED,
        }
        for condition, message in reversed(problems.items()):
            formula = f'IF({condition},"{message}",{formula})'
        return formula

    def _value(self, k: int) -> str:
        output, flag = self.program.outputs[k], self._cell(self.flag)
        value = (
            self._result(output) if isinstance(output, Ref) else _spreadsheet_style(repr(output))
        )
        return f'IF({flag}="","",IF(LEFT({flag},5)="ERROR",NA(),{value}))'

    def _result(self, ref: Ref) -> str:
        step = ref.position - self.n_factors
        return self._cell(ref.position if step < 0 else self.steps[step])

    def _by_factor(self, row: int) -> str:
        return f"Checks!$B${row}:${letters(self.n_factors)}${row}"

    def _span(self, start: int, stop: int) -> str:
        return f"{self._cell(start)}:{letters((stop - 1) % self.width)}#"

    def _cell(self, column: int) -> str:
        return f"{self._sheet_of(column)}!{letters(column % self.width)}#"

    def _sheet_of(self, column: int) -> str:
        number = column // self.width
        return f"Steps_{number + 1}" if number else "Steps"


def _whole_column(sheet: str, column: int) -> str:
    return f"{sheet}!${letters(column)}:${letters(column)}"


def _spreadsheet_style(arithmetic: str) -> str:
    return arithmetic.replace(" ", "").replace("e-", "E-").replace("e+", "E+")
