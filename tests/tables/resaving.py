"""Tables as people and spreadsheets save them again, and the calls that a message offers."""

import csv
import io
import re
import warnings

import numpy as np
import openpyxl

import pymc_qacorr as qa

_NUMBER = re.compile(r"-?\d*\.?\d+")


def as_csv(rows, **options):
    text = io.StringIO()
    csv.writer(text, **options).writerows(rows)
    return text.getvalue()


def saved(book):
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_book(rows):
    """What a spreadsheet makes of typed cells."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([float(x) if _NUMBER.fullmatch(x) else x or None for x in row])
    return book


def resaved(text, separator=","):
    """By name, other forms of a delimited text."""
    rows = list(csv.reader(io.StringIO(text), delimiter=separator))
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    commas = [[x.replace(".", ",") if _NUMBER.fullmatch(x) else x for x in row] for row in rows]
    blank = [""] * width
    return {
        "padded": as_csv(rows).encode("utf-8-sig"),
        "tabs": as_csv(rows, delimiter="\t").encode("utf-16"),
        "decimal commas": as_csv(commas, delimiter=";"),
        "quoted, in a margin": as_csv([["", *row, ""] for row in rows], quoting=csv.QUOTE_ALL),
        "empty rows": as_csv([blank, *rows, blank]),
        "workbook": saved(as_book(rows)),
    }


def outcome(source, **options):
    """The result, or None for a refusal, and every message."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return qa.read_correlations(source, **options), [str(x.message) for x in caught]
        except ValueError as error:
            return None, [str(error)]


def offered(message):
    """The keyword arguments of each call, as they would be pasted."""
    return [eval(f"dict({x})") for x in re.findall(r"^- (.*) gives ", message, re.MULTILINE)]


def contents(result):
    """All of a result, in types that JSON keeps."""

    def plain(values):
        return [None if x != x else x for x in np.ravel(values).tolist()]

    coords = {"row": result.index} if result.ndim == 2 else result.coords
    return {"entries": plain(result)} | {name: plain(x) for name, x in coords.items()}
