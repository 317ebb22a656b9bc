"""A table for a paper, in Markdown or LaTeX. Every cell stays the text that it is."""

import html
import re

from mxl_torch._reports.terminal import visible

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "\N{MINUS SIGN}": "$-$",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
}


def markdown(blocks: list[list[list[str]]], note: str) -> str:
    """The rows of all the blocks, of which the first is the heading, and then a paragraph."""
    heading, *rows = ([_in_markdown(cell) for cell in row] for block in blocks for row in block)
    rule = ["---", *["---:"] * (len(heading) - 1)]
    lines = (f"| {' | '.join(row)} |\n" for row in (heading, rule, *rows))
    return f"{''.join(lines)}\n{_in_markdown(note)}\n"


def latex(blocks: list[list[list[str]]], note: str) -> str:
    """A ``tabular`` that needs no package, with rules between the blocks. The note is a comment."""
    lines = [f"% {visible(note)}", rf"\begin{{tabular}}{{l{'r' * (len(blocks[0][0]) - 1)}}}"]
    for block in filter(None, blocks):
        lines += [r"\hline", *(" & ".join(map(_in_latex, row)) + r" \\" for row in block)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _in_markdown(text: str) -> str:
    return html.escape(re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", visible(text)), quote=False)


def _in_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in visible(text))
    # Two hyphens would join into a dash, and the row before would take a [ or a * for its option.
    return re.sub(r"(?<=-)(?=-)|^(?= *[\[*])", "{}", escaped)
