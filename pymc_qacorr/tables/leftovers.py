"""Names and numbers that the reader cannot place are never dropped without a word."""

from collections.abc import Sequence

from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.tables import vocabulary
from pymc_qacorr.tables.cells import Kind, Row, cell, is_number
from pymc_qacorr.tables.study_cells import Study, is_diagonal_mark


def warn_of_numbers(places: Sequence[tuple[Row, int]]) -> None:
    if numbers := [row.place(c) for row, c in places if is_number(row.cells[c])]:
        warn(
            f"source has numbers that belong to no pair of its variables, and were left out: "
            f"{listing(numbers)}. If they are correlations, give their variable a row and a column "
            "under one name. Otherwise remove them."
        )


def _is_name(text: str) -> bool:
    is_text = cell(text).kind is Kind.TEXT and not is_diagonal_mark(text)
    is_known = vocabulary.is_default(text) or vocabulary.means(vocabulary.DESCRIPTIVE, text)
    return is_text and not is_known


def warn_of_headings(headings: Sequence[str], studies: Sequence[Study]) -> None:
    """For those of the empty columns' `headings` that are not a variable's name, or its start."""
    labels = {vocabulary.loose(label or "") for study in studies for label in study.labels}
    stems = {x: vocabulary.loose(vocabulary.numbered(x)[1]) for x in headings if _is_name(x)}
    if names := [x for x, stem in stems.items() if not any(y.startswith(stem) for y in labels)]:
        warn(
            f"source has the headings {names}, with no row and no numbers, which were left out. If "
            "they are variables, give each a row. Otherwise remove them."
        )


def warn_of_lost_names(table: list[Row], studies: Sequence[Study]) -> None:
    """Where a variable has no name, although others have, or a row of names was not used."""
    labels = [label for study in studies for label in study.labels]
    if all(labels):
        return
    advice = "Put each variable's name before its row, and above its column."
    if any(labels):
        study = next(study for study in studies if not all(study.labels))
        number = [bool(label) for label in study.labels].index(False) + 1
        warn(f"source has no name for variable {number}, which is called '{number}'. {advice}")
        return
    for row in table:
        names = list(filter(_is_name, row.cells))
        if len(names) > 1 and not vocabulary.NOTE.match(names[0]):
            warn(
                f"source has the names {names} in line {row.line}, which do not fit its "
                f"{len(studies[0].labels)} variables. Those are numbered instead. {advice}"
            )
            return
