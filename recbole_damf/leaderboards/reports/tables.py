"""The leaderboard as text, CSV, Markdown and LaTeX. Each escapes names in its own way."""

import io
import re
from collections.abc import Callable

from recbole_damf.io.table_output import write_rows
from recbole_damf.leaderboards.content import Content
from recbole_damf.leaderboards.reports import captions, cells
from recbole_damf.leaderboards.reports.cells import Table

_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    # After a line break, LaTeX would take these for its arguments.
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}
# An underscore inside a word is no emphasis, so names such as MF_IPS stay readable.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$!#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_FIGURES = re.compile(r"[-+.,±\d \[\]]+")


def records(content: Content) -> list[list[object]]:
    """A header, then one record of unrounded numbers for each row."""
    keys = content["protocol"]["metrics"]
    first = ["name", "kind", "uses_mcar", "tuned", "status", "fit_seconds"]
    columns = [f"{key}_{part}" for key in keys for part in ("mean", "std", "diff", "diff_low", "diff_high")]
    last = ["uses_features", "uses_outside_knowledge"]
    table: list[list[object]] = [[*first, "simulated", *columns, *last, "protocol"]]
    for row in content["rows"]:
        record: list[object] = [row["name"], row["kind"], row["uses_mcar"], row["tuned"], row["status"]]
        record += [row["fit_seconds"], content["dataset"]["simulated"]]
        for key in keys:
            found = row["difference"].get(key)
            record += [row["mean"].get(key), row["std"].get(key)]
            record += [found["mean"], found["low"], found["high"]] if found else [None] * 3
        table.append([*record, row["uses_features"], row["uses_outside_knowledge"], content["protocol"]["protocol"]])
    return table


def as_csv(content: Content) -> str:
    text = io.StringIO()
    write_rows(text, records(content))
    return text.getvalue()


def as_text(content: Content) -> str:
    headline = content["protocol"]["headline"]
    table = cells.table(content, headline, headline[:1], seconds=False)
    rows = [table.header, *(row for group in table.groups.values() for row in group)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: list[str]) -> str:
        return "  ".join(["", *(cell.ljust(width) for cell, width in zip(row, widths, strict=True))]).rstrip()

    lines = [captions.summary(content), *captions.labelling(content), "", line(table.header)]
    for heading, group in table.groups.items():
        lines += [heading, *map(line, group)]
    notes = ["Lower errors and higher ranking metrics are better. Brackets: 95% interval over test users."]
    notes += captions.leaders(content) + captions.warnings(content)
    return "\n".join([*lines, "", *notes])


def _all_tables(content: Content, render: Callable[[Table], list[str]]) -> list[str]:
    tables = [cells.table(content, keys) for keys in cells.metric_families(content)]
    tables.append(cells.table(content, (), content["protocol"]["headline"], seconds=False))
    if published := cells.published_table(content):
        tables.append(published)
    return [line for table in tables for line in (*render(table), "")]


def _notes(content: Content) -> list[str]:
    quoted = [captions.published(content["published"])] if content["published"] else []
    return [*captions.warnings(content), *captions.protocol(content), *quoted]


def _escape_markdown(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKDOWN.sub(r"\\\g<0>", text)


def as_markdown(content: Content) -> str:
    def line(name: str, others: list[str]) -> str:
        return "| " + " | ".join([name, *others]) + " |"

    def escaped(cell: str) -> str:
        # An interval's brackets are no link, and read better bare.
        return cell if _FIGURES.fullmatch(cell) else _escape_markdown(cell)

    def render(table: Table) -> list[str]:
        first, *others = map(_escape_markdown, table.header)
        lines = [line(first, others), line("---", ["---:"] * len(others))]
        for heading, rows in table.groups.items():
            lines.append(line(f"**{heading}**", [""] * len(others)))
            lines += [line(_escape_markdown(name), list(map(escaped, rest))) for name, *rest in rows]
        return lines

    notes = [f"- {_escape_markdown(note)}" for note in _notes(content)]
    heading = f"# Leaderboard: {_escape_markdown(cells.title(content))}"
    opening = _escape_markdown(" ".join([*captions.leaders(content), captions.summary(content)]))
    return "\n".join([heading, "", opening, "", *_all_tables(content, render), *notes, ""])


def _escape_latex(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in text)


def as_latex(content: Content) -> str:
    def line(row: list[str]) -> str:
        return " & ".join(map(_escape_latex, row)) + r" \\"

    def render(table: Table) -> list[str]:
        width = len(table.header)
        lines = [rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}", r"\toprule", line(table.header)]
        for heading, rows in table.groups.items():
            lines += [r"\midrule", rf"\multicolumn{{{width}}}{{l}}{{\emph{{{heading}}}}} \\", *map(line, rows)]
        return [*lines, r"\bottomrule", r"\end{tabular}"]

    notes = [captions.summary(content), *_notes(content)]
    caption = _escape_latex(f"{cells.title(content)}. {' '.join(notes)}")
    body = [rf"\caption{{{caption}}}", *_all_tables(content, render)]
    return "\n".join(
        [r"% Needs \usepackage{booktabs}.", r"\begin{table*}", r"\centering\small", *body, r"\end{table*}", ""]
    )
