"""Tables as LaTeX that pdflatex compiles, whatever the names in them."""

import re
import unicodedata

from bench.report.tables.plain import printable
from bench.report.tables.table import ABSENT, Cell, Table

_PREAMBLE = r"% In the preamble: \usepackage{booktabs,graphicx}"
_NOTES = r"\parbox{\linewidth}{\footnotesize\raggedright"
_CHARACTERS = {
    **{character: f"\\{character}" for character in "_&%#${}"},
    # Bare, these would be read as options of the \\ or the rule before them, or join as ligatures.
    **{character: f"{{{character}}}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    **{"±": r"$\pm$", "×": r"$\times$", "−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$"},
    **{"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "…": r"\dots{}"},
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ı": r"\i{}"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "ℓ": r"$\ell$", "\xa0": "~"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def escape(text: str) -> str:
    text = unicodedata.normalize("NFC", printable(text))
    # Hyphens in a row would join into a dash.
    return "{}".join("".join(map(_character, part)) for part in re.split("(?<=-)(?=-)", text))


def as_latex(table: Table) -> str:
    alignment = "l" * len(table.headings)  # spreads and marks would push centred digits about
    body = [r"\toprule", *_upper_headings(table), _line([escape(h.text) for h in table.headings])]
    for section in table.sections:
        body += [r"\midrule", *(_line([_cell(cell) for cell in row]) for row in section)]
    notes = [escape(note) for note in table.explained("Bold")]
    notes += [rf"\textsuperscript{{{m}}}\,{escape(text)}" for text, m in table.footnotes.items()]
    return "\n".join(
        [
            _PREAMBLE,
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{escape(table.caption)}{'.' * (table.caption[-1:] not in '.!?')}}}",
            *[rf"\label{{{table.label}}}"] * bool(table.label),
            r"\smallskip",
            r"\providecommand{\resizebox}[3]{#3}% without graphicx, nothing shrinks",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            *([r"\par\smallskip", _NOTES, *notes, "}"] if notes else []),
            r"\end{table}",
        ]
    )


def _character(character: str) -> str:
    if character in _CHARACTERS:
        return _CHARACTERS[character]
    if character.isascii():
        return character
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if character.isupper() else name}$"
    base, *accents = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    # pdflatex's standard fonts lack it. Its code keeps different names different.
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _upper_headings(table: Table) -> list[str]:
    cells, rules, end = [], [], 0
    for over, span in table.spans():
        cells.append(rf"\multicolumn{{{span}}}{{c}}{{{escape(over)}}}")
        rules += [rf"\cmidrule(lr){{{end + 1}-{end + span}}}"] * bool(over)
        end += span
    return [_line(cells), " ".join(rules)] if cells else []


def _cell(cell: Cell) -> str:
    text = "--" if cell.text == ABSENT else escape(cell.text)
    if re.fullmatch(r"[-+][0-9.]+( to [-+][0-9.]+)?", cell.text):
        text = text.replace("-", "$-$")
    if cell.best:
        text = rf"\textbf{{{text}}}"
    if cell.spread:
        text += rf"$_{{\pm {cell.spread}}}$"
    return text + (rf"\textsuperscript{{{','.join(cell.marks)}}}" if cell.marks else "")


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
