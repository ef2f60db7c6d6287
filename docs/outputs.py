"""Run the tutorials, and write each block's tables and figures under it: ``make tutorials``.

The pages are their own source. A checksum of the code tells the tests if the outputs are stale.
"""

import ast
import io
import re
import sys
import zlib
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

TUTORIALS = sorted((Path(__file__).parent / "tutorials").glob("*.md"))
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n<!-- output -->\n.*?<!-- end -->\n)?", re.S | re.M)
STAMP = re.compile(r"\n<!-- outputs of code \w+ -->\n")


def stamp_of(text):
    checksum = zlib.crc32("".join(BLOCK.findall(text)).encode())
    return f"\n<!-- outputs of code {checksum:08x} -->\n"


def _last_value(code, names):
    """As in a notebook's cell."""
    statements = ast.parse(code).body
    last = statements.pop().value if isinstance(statements[-1], ast.Expr) else ast.Constant(None)
    exec(ast.unparse(statements), names)
    return eval(ast.unparse(last), names)


def _markdown(table):
    table = table.rename(columns=str).round(3)
    table = table.astype({name: int for name in table if name.startswith("ess_")})
    flat = table.reset_index().rename(columns={"index": ""}).astype(object)
    return flat.where(flat.notna(), None).to_markdown(index=False)


def run(page, folder):
    """The page with new outputs, and the names that its code made. Figures go to `folder`."""
    names, figures = {"__name__": "__main__"}, []

    def with_outputs(block):
        with redirect_stdout(printed := io.StringIO()):
            value = _last_value(block[1], names)
        parts = [f"```text\n{printed.getvalue()}```"] if printed.getvalue() else []
        if isinstance(value, pd.DataFrame):
            parts.append(_markdown(value))
        for number in plt.get_fignums():
            figures.append(f"{page.stem}-{len(figures) + 1}.png")
            plt.figure(number).savefig(folder / figures[-1], dpi=110)
            parts.append(f"![The figure that this code draws]({figures[-1]})")
        plt.close("all")
        outputs = "\n\n".join(["\n<!-- output -->", *parts, "<!-- end -->\n"]) if parts else ""
        return f"```python\n{block[1]}```\n{outputs}"

    text = STAMP.sub("", page.read_text("utf-8"))
    return BLOCK.sub(with_outputs, text) + stamp_of(text), names


if __name__ == "__main__":
    pm.sample = partial(pm.sample, chains=4, progressbar=False)
    for tutorial in map(Path, sys.argv[1:] or TUTORIALS):
        tutorial.write_text(run(tutorial, tutorial.parent)[0], "utf-8", newline="\n")
