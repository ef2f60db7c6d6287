"""Good coding sheets, damaged as people damage them."""

from collections import Counter
from itertools import combinations

import numpy as np

from tests.tables.resaving import as_book, outcome, saved

VARIABLES = ["tide", "wind", "rain", "haze", "glare"]
STUDIES = ["Alder", "Birch", "Cedar", "Elm", "Fir", "Hazel", "Larch", "Oak"]
FORMS = ["{}_{}", "r_{}_{}", "{}.{}", "{} ~~ {}", "{}-{}"]


def good_sheet(rng):
    """Its rows of text, the form of its pairs, and what it means."""
    layout, form = rng.choice(["wide", "long", "pair", "one"]), rng.choice(FORMS)
    pairs = list(combinations(VARIABLES[: rng.integers(3, 6)], 2))
    pairs = [("0", "1")] if layout == "one" else pairs
    names = [form.format(*pair) for pair in pairs]
    extras = [x for x in ("year", "site", "alpha") if rng.uniform() < 0.6]
    headings = {"wide": names, "long": ["var1", "var2", "r"], "pair": ["pair", "r"], "one": ["r"]}
    rows, truth = [["study", "n", *extras, *headings[layout]]], {}
    for k, study in enumerate(STUDIES[: rng.integers(3, 9)]):
        own = {"n": rng.integers(20, 900), "year": rng.integers(1990, 2025)}
        own |= {"site": rng.choice(["coast", "hill"]), "alpha": rng.integers(60, 95) / 100}
        values = rng.integers(-60, 80, len(pairs)) / 100
        is_gap = (rng.uniform(size=len(pairs)) < 0.15) & (k > 0) & (np.arange(len(pairs)) > 0)
        texts = ["" if gap else f"{r:.2f}" for r, gap in zip(values, is_gap, strict=True)]
        start = [study, *(str(own[x]) for x in ["n", *extras])]
        if layout in ("wide", "one"):
            rows.append(start + texts)
        else:
            naming = pairs if layout == "long" else [[name] for name in names]
            rows += [[*start, *x, text] for x, text in zip(naming, texts, strict=True) if text]
        truth |= {(study, x): own[x] for x in ["n", *extras]}
        truth |= {(study, frozenset(x)): float(r) for x, r in zip(pairs, texts, strict=True) if r}
    return (moved_column(rng, rows, form) if rng.uniform() < 0.5 else rows), form, truth


def _a_cell(rng, rows):
    return rows[rng.integers(len(rows))], rng.integers(len(rows[0]))


def dropped_separator(rng, rows, form):
    row, c = rows[rng.integers(len(rows))], rng.integers(len(rows[0]) - 1)
    row[c : c + 2] = [row[c] + row[c + 1]]
    return rows


def doubled_separator(rng, rows, form):
    row, c = _a_cell(rng, rows)
    row.insert(c, "")
    return rows


def dropped_cell(rng, rows, form):
    row, c = _a_cell(rng, rows)
    del row[c]
    return rows


def descriptor_like_a_pair(rng, rows, form):
    words = [rng.choice([*VARIABLES[:3], "response"]), rng.choice(["steadiness", "rate", "change"])]
    heading = form.removeprefix("r_").replace(" ~~ ", " ").format(*rng.permutation(words))
    values = dict(zip(STUDIES, rng.integers(rng.choice([-50, 50]), 99, 8) / 100, strict=True))
    key, c = rows[0].index("study"), rng.integers(len(rows[0]) + 1)
    return [[*row[:c], str(values.get(row[key], heading)), *row[c:]] for row in rows]


def text_in_a_number(rng, rows, form):
    numeric = [c for c, x in enumerate(rows[0]) if x in ("n", "r") or "ind" in x or "ide" in x]
    row, c = rows[rng.integers(1, len(rows))], rng.choice(numeric)
    text = row[c]
    at = rng.integers(len(text) + 1)
    slips = [text[:at] + rng.choice(list("lO ?x")) + text[at:], text.replace("0", "O", 1)]
    row[c] = rng.choice(
        [*slips, f"{text} approx", f"about {text}", f"{text}*", f"{text}a", f"~{text}"]
    )
    return rows


def repeated_heading(rng, rows, form):
    if rng.uniform() < 0.3:  # As at the top of each printed page.
        rows.insert(rng.integers(2, len(rows)), rows[0].copy())
    else:
        a, b = rng.choice(len(rows[0]), 2, replace=False)
        rows[0][a] = rows[0][b]
    return rows


def moved_column(rng, rows, form):
    source, target = rng.integers(len(rows[0]), size=2)
    for row in rows:
        row.insert(target, row.pop(source))
    return rows


DAMAGES = [
    dropped_separator,
    doubled_separator,
    dropped_cell,
    descriptor_like_a_pair,
    text_in_a_number,
    repeated_heading,
    moved_column,
]


def is_right(found, truth):
    if found.ndim != 3:
        return False
    studies, labels = found["study"].values, list(map(str, found["row"].values))
    wanted = {key for _, key in truth if isinstance(key, str)} & set(found.coords)
    meaning = {(x, key): found[key].values[k] for k, x in enumerate(studies) for key in wanted}
    for k, i, j in np.argwhere(np.triu(~np.isnan(found.values), 1)):
        meaning[studies[k], frozenset([labels[i], labels[j]])] = found.values[k, i, j]
    return meaning == truth


def verdict(seed):
    """The damage, what came of it, and the damaged text."""
    rng, damage = np.random.default_rng(seed), DAMAGES[seed % len(DAMAGES)]
    rows, form, truth = good_sheet(rng)
    separator = rng.choice(list(",;\t"))
    found, messages = outcome("\n".join(map(separator.join, rows)))
    assert not messages, messages
    assert is_right(found, truth), rows
    text = "\n".join(map(separator.join, rows := damage(rng, rows, form)))
    # A workbook has no separators to lose.
    is_book = len(set(map(len, rows))) == 1 and rng.uniform() < 0.2
    found, messages = outcome(saved(as_book(rows)) if is_book else text)
    if found is None:
        return damage.__name__, "refused" if messages[0].startswith("source") else "crashed", text
    return (
        damage.__name__,
        "warned" if messages else "right" if is_right(found, truth) else "wrong",
        text,
    )


def counts(seeds):
    """By damage and verdict. The texts of faults are printed."""
    found = Counter()
    for seed in seeds:
        name, result, text = verdict(seed)
        found[name, result] += 1
        if result in ("wrong", "crashed"):
            print(f"{result}, seed {seed}, {name}:\n{text}")
    return found
