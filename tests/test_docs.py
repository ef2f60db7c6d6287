"""The code blocks of the README and the manual run, and their links lead somewhere."""

import re

import pytest

import pymc_qacorr as qa
from docs.outputs import TUTORIALS
from tests.helpers import ROOT, blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# The chains here are too short, and the studies too few, to judge a pooled center's errors by.
@pytest.mark.filterwarnings("ignore:.*[Rr]obust errors")
@pytest.mark.filterwarnings("ignore:The Bayes factors .* Monte Carlo")
@pytest.mark.usefixtures("python_backend", "short_chains")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # Some write files.
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed.strip()
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text("utf-8")):
        linked = page.parent / target
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in qa.__all__ if f"`{name}" not in text] == []
