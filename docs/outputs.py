"""Run the manual's code, and write under each block what it prints and draws: ``make outputs``.

A printed data frame becomes a table with three decimals. The package's warnings are shown too.
"""

import re
import sys
import textwrap
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
#: The code, and its output if it has any.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(\n<!-- output -->\n.*?<!-- end -->\n)?", re.S | re.M)


def _table(frame):
    frame = frame.rename(columns=str).round(3)
    frame = frame.round({name: 0 for name in frame if name.startswith("ess_")})
    flat = frame.reset_index().rename(columns={"index": ""}).astype(object)
    return flat.where(flat.notna(), None).to_markdown(index=False)


def _text(text):
    return f"```text\n{text.rstrip()}\n```"


def _shown(code, names):
    """Run the code, and return what it prints and warns of, in order."""
    parts = []

    def show(*values):
        is_table = len(values) == 1 and isinstance(values[0], pd.DataFrame)
        parts.append(_table(*values) if is_table else _text(" ".join(map(str, values))))

    def show_warning(message, category, filename, *_):
        if filename == "<manual>":  # Ours point at the user's line.
            lines = f"{category.__name__}: {message}".splitlines()
            show("\n".join(textwrap.fill(line, 90) for line in lines))

    with warnings.catch_warnings():
        warnings.simplefilter("default")
        warnings.showwarning, names["print"] = show_warning, show
        exec(compile(code, "<manual>", "exec"), names)
    return parts


def run(page, folder):
    """The page with new outputs, and the names that its code made. Figures go to `folder`."""
    names, figures = {"__name__": "__main__"}, []

    def with_outputs(block):
        parts = _shown(block[1], names)
        for number in plt.get_fignums():
            figures.append(f"{page.stem}-{len(figures) + 1}.png")
            plt.figure(number).savefig(folder / figures[-1], dpi=110)
            parts.append(f"![The figure that this code draws]({figures[-1]})")
        plt.close("all")
        outputs = "\n\n".join(["\n<!-- output -->", *parts, "<!-- end -->\n"]) if parts else ""
        return f"```python\n{block[1]}```\n" + outputs.replace("\n```\n\n```text\n", "\n")

    with TemporaryDirectory() as scratch, chdir(scratch):  # Some blocks write files.
        return BLOCK.sub(with_outputs, page.read_text("utf-8")), names


if __name__ == "__main__":
    pm.sample = partial(pm.sample, chains=4, progressbar=False)
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        path.write_text(run(path, path.parent)[0], "utf-8", newline="\n")
