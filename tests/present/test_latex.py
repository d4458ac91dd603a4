"""LaTeX for any text and any size of table. Where pdfLaTeX is installed, it judges the pages."""

import re
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

import orbitq
from orbitq.present.latex import latex
from orbitq.present.latex_text import escaped
from orbitq.present.tables import Table

WIDE = Table(
    "W" * 900,
    ["measure", *(f"method_{k}" for k in range(9))],
    [["name_" * (1 + row % 12), *(f"{row}.{k}2345678" for k in range(9))] for row in range(60)],
    below=["word " * 1500, "待" * 500],
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("φ ω Λ ≥ Α", r"$\varphi$ $\omega$ $\Lambda$ $\geq$ A"),
        ("µ₁² λ̂", r"$\mu$\textsubscript{1}\textsuperscript{2} $\hat{\lambda}$"),
        ("Łódź í", r"\L{}\'{o}d\'{z} \'{\i}"),
        ("--set -1 +/- 2", r"-{}-set $-$1 $\pm$ 2"),
        ("Ж", r"\orbitqletter{Ж}{0416}"),
    ],
)
def test_signs_are_set_as_they_look(text, expected):
    assert escaped(text) == expected


@given(st.text(st.characters()))
def test_only_ascii_reaches_the_fonts(text):
    assert re.sub(r"\\orbitqletter\{.\}", "", escaped(text)).isascii()


def test_a_large_table_is_cut_into_blocks_that_lose_no_cell():
    text = latex(WIDE)
    assert max(map(len, re.findall(r"\\begin\{tabular\}\{(\w+)\}", text))) < 5
    assert all(text.count(f"& {cell} ") == 1 for row in WIDE.rows for cell in row[1:])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX and booktabs")
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_pdflatex_sets_every_table_within_the_page(tmp_path, size):
    signs = "".join(map(chr, [*range(0x500), *range(0x1E00, 0x2300), 0xD800, 0xFB01, 0x1D706, 0x1F642]))
    tables = [Table(signs[k : k + 200], ["a"], [[signs[k]]]) for k in range(0, len(signs), 200)]
    orbitq.compare("call_center").save(tmp_path / "compare.tex")
    orbitq.reproduce("variable_rate").save(tmp_path, formats=["tex"])
    texts = [*map(latex, [WIDE, *tables]), *(path.read_text("utf-8") for path in tmp_path.glob("*.tex"))]
    opening = rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    (tmp_path / "all.tex").write_text("\\clearpage\n".join([opening, *texts, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300, check=False)
    assert re.findall(rb"(?m)^!.*|Overfull.*|Float too large.*", done.stdout) == []
    assert done.returncode == 0
