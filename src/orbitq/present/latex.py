"""A table as LaTeX that needs only the booktabs package. Cells stay text, whatever they hold."""

import re
from collections.abc import Sequence

from orbitq.present.tables import Table, printable

_GREEK = "αalpha βbeta γgamma δdelta εepsilon θtheta κkappa λlambda μmu νnu πpi ρrho σsigma τtau"
_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*"},  # after \\, these would be read as its options
        **{word[0]: f"$\\{word[1:]}$" for word in _GREEK.split()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
    }
)


def escaped(text: str) -> str:
    """`text` as LaTeX prints it. A minus sign and +/- are set as such."""
    safe = printable(text).translate(_ESCAPES).replace("+/-", r"$\pm$")
    return re.sub(r"(?<![^ (])-(?=\d)", "$-$", safe)


def latex(table: Table) -> str:
    """A `table` environment, with the title as its caption and the notes beneath."""

    def row(cells: Sequence[str]) -> str:
        return " & ".join(map(escaped, cells)) + r" \\"

    notes = [
        rf"\par\smallskip{{\footnotesize {escaped(note)}}}" for note in (*table.above, *table.below) if note
    ]
    lines = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table}",
        r"\centering\small",
        rf"\caption{{{escaped(table.title)}}}",
        rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (len(table.header) - table.labels)}}}",
        r"\toprule",
        row(table.header),
        r"\midrule",
        *map(row, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        *notes,
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
