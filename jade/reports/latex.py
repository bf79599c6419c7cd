"""Tables as a LaTeX document. It is pure ASCII, so that no name depends on an engine or a font."""

import re
import unicodedata

from jade.reports.sheets import DataSheet

_OPENING = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[landscape,margin=15mm]{geometry}
\usepackage{booktabs,longtable}
\setlength{\LTcapwidth}{0.8\textwidth}
\begin{document}
\small
"""
_CLOSING = "\\end{document}\n"

_SYMBOLS = {character: f"\\{character}" for character in "#$%&_{}"}
# At the start of a row, `[` or `*` would be read as an argument of the command before it.
_SYMBOLS |= {character: f"{{{character}}}" for character in "[]*"}
_SYMBOLS |= {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "µ": r"$\mu$",
}
_SMALL_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega"
)
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = zip(
    "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", f"{_SMALL_GREEK} {_CAPITAL_GREEK}".split(), strict=True
)
_SYMBOLS |= {letter: f"$\\{name}$" for letter, name in _GREEK}

# The combining accents of Unicode, each with the name of its command.
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def document(sheets: list[DataSheet]) -> str:
    return "\n".join([_OPENING, *(_table(sheet) for sheet in sheets if sheet.rows), _CLOSING])


def escaped(text: str) -> str:
    """LaTeX that prints the text. A character that it has no command for is spelled as U+4E2D."""
    latex = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"([-,'])(?=\1)", r"\1{}", latex)  # a pair of these would be set as one sign


def _character(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character.isascii() and character.isprintable():
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _number(cell: str) -> str:
    """Powers of ten and minus signs are set as mathematics."""
    if found := re.fullmatch(r"(-?[\d.]+)e([-+]\d+)", cell):
        return f"${found[1]} \\times 10^{{{int(found[2])}}}$"
    return f"${cell}$" if re.fullmatch(r"-?[\d.]+", cell) else escaped(cell)


def _table(sheet: DataSheet) -> str:
    left = sheet.text_columns
    rows = [[*map(escaped, cells[:left]), *map(_number, cells[left:])] for cells in sheet.cells]
    alignment = "l" * left + "r" * (len(sheet.columns) - left)
    header = [r"\toprule", _row(list(map(escaped, sheet.titles))), r"\midrule"]
    lines = [
        f"\\begin{{longtable}}{{{alignment}}}",
        f"\\caption{{{escaped(sheet.caption)}}} \\\\",
        *header,
        r"\endfirsthead",
        *header,
        r"\endhead",
        *map(_row, rows),
        r"\bottomrule",
        r"\end{longtable}",
    ]
    return "\n".join(lines) + "\n"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
