"""Reads an expression table and a pathway file, in the forms that people and spreadsheets save."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from pathlib import Path

import torch


class BadFile(Exception):
    """A file cannot be read safely. The message names the place and the remedy."""


def read_text(path):
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise BadFile(f"Cannot open {path}: {error.strerror}.") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data:
        raise BadFile(f"{path} is not plain text. Save it as CSV or tab-separated text, in UTF-8.")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # gene symbols are ASCII, so a wrong code page can spoil only titles
        print(f"{path} is not UTF-8, so some names may look wrong. Save it as UTF-8 to mend them.")
        return data.decode("cp1252", errors="replace")


def read_rows(path, delimiters):
    """Each row that is not blank or a comment, with its line number, and the delimiter."""
    text = read_text(path).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    lines = text.split("\n")
    # A decimal comma is commoner than the semicolons around it, so go by the widest line of words.
    delimiter = max(delimiters, key=lambda d: max(_words(line.split(d)) for line in lines[:20]))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            cells = [cell.strip().strip("\ufeff\u200b") for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("#"):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise BadFile(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    if not rows:
        raise BadFile(f"{path} is empty.")
    return rows, delimiter


def _words(cells):
    return sum(bool(re.match(r"""[\s"']*[^\W\d]""", cell)) for cell in cells)


def read_expression(path, label="label"):
    """Returns the genes' names, a matrix with a row per sample, and the samples' outcomes."""
    rows, delimiter = read_rows(path, ",;\t|")
    start = next(
        (i for i, (_, cells) in enumerate(rows) if label.upper() in map(str.upper, cells)), None
    )
    if start is None:
        raise BadFile(
            f"{path} has no column named {label!r}. It needs a header, a row per sample and a "
            "column per gene. Name the outcome's column with --label."
        )
    names, rows = [name.upper() for name in rows[start][1]], rows[start + 1 :]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise BadFile(f"{path} has two columns named {twice[0]!r}. Average them, or drop one.")
    if len(rows) < 3:
        raise BadFile(f"{path} has {len(rows)} samples below its header, which is too few to fit.")
    for line, cells in rows:
        if len(cells) > len(names):
            raise BadFile(
                f"{path}, line {line}: {len(cells)} values, but the header has {len(names)}. With "
                "decimal commas, separate values by semicolons. And give every column a name."
            )
        cells.extend([""] * (len(names) - len(cells)))

    columns = {name: [(line, cells[i]) for line, cells in rows] for i, name in enumerate(names)}
    outcome = columns.pop(label.upper())
    for name, column in list(columns.items()):
        filled = [cell for _, cell in column if cell]
        if name in ("", "ID", "SAMPLE") or _words(filled) == len(filled):
            print(f"Column {name!r} holds no measurements, and is left out.")
            del columns[name]
    if not columns:
        raise BadFile(f"{path} has no genes beside {label!r}. Give it a column per gene.")
    cells = [cell for column in columns.values() for _, cell in column]
    # 1,234 could be either. It takes semicolons, or a number such as 0,5, to make it a fraction.
    telling = (c for c in cells if "," in c and not re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", c))
    comma = (delimiter == ";" or any(telling)) and not any("." in cell for cell in cells)
    x = [[_number(path, name, *cell, comma) for cell in column] for name, column in columns.items()]
    classes = sorted({cell.upper() for _, cell in outcome})
    if len(classes) == 2 and _words(classes) == 2:
        y = [classes.index(cell.upper()) for _, cell in outcome]
    else:
        y = [_number(path, label, *cell, comma) for cell in outcome]
    if len(set(y)) == 1:
        raise BadFile(f"{path}: {label!r} is the same for every sample, so nothing predicts it.")
    return (
        list(columns),
        torch.tensor(x, dtype=torch.float64).T,
        torch.tensor(y, dtype=torch.float64),
    )


def _number(path, column, line, cell, decimal_comma):
    text = cell.replace("\u2212", "-")
    try:
        value = float(text.replace(",", ".") if decimal_comma else text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise BadFile(
            f"{path}, line {line}, column {column}: {cell!r} is not a number. Fill in missing "
            "values, use one decimal mark, and leave out units and thousands separators."
        )
    return value


def read_pathways(path, genes):
    """Returns each pathway's measured genes as indices, and the genes that are not measured."""
    index, pathways, unmeasured = {gene: i for i, gene in enumerate(genes)}, {}, set()
    for line, cells in read_rows(path, "\t;,")[0]:
        if len(cells) < 3:
            raise BadFile(
                f"{path}, line {line}: a pathway needs a name, a description and its genes, "
                "separated by tabs. Complete or delete the line."
            )
        if cells[0] in pathways:
            raise BadFile(f"{path}, line {line}: {cells[0]!r} is listed twice. Rename one.")
        listed = {gene.upper() for gene in cells[2:] if gene}
        pathways[cells[0]] = sorted(index[gene] for gene in listed & index.keys())
        unmeasured |= listed - index.keys()
    if not any(pathways.values()):
        raise BadFile(
            f"No gene in {path} is in the table: one has names like {min(unmeasured)!r}, the other "
            f"like {genes[0]!r}. Use the same kind of identifier in both."
        )
    return {name: members for name, members in pathways.items() if members}, unmeasured
