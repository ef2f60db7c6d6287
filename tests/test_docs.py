"""The manual's code runs and prints what the pages show, and its links lead somewhere."""

import re

import pymc as pm
import pytest

import pymc_qacorr as qa
from docs.outputs import BLOCK, PAGES
from tests.helpers import ROOT, blocks
from tests.printed import differences

#: The tutorials' models are too large for the Python back end. `test_manual` runs them.
GUIDES = [page for page in PAGES if blocks(page) and page.parent.name != "tutorials"]


# The chains here are too short to judge errors by.
@pytest.mark.filterwarnings("ignore:.*[Rr]obust errors")
@pytest.mark.filterwarnings("ignore:The Bayes factors .* Monte Carlo")
@pytest.mark.usefixtures("python_backend", "short_chains")
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
@pytest.mark.slow_on_both
@pytest.mark.skipif(not pm.__version__.startswith("5."), reason="test_manual runs them in full")
def test_code_blocks_run(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # Some write files.
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed.strip()
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_every_block_shows_its_output_unless_it_only_defines_functions(page):
    for code, output in BLOCK.findall(page.read_text("utf-8")):
        assert output or ("def " in code and "print(" not in code), "Run make outputs."


SHOWN = """
```text
sigma: 0.31
- Convergence (R-hat is at most 1.003, and ESS is at least 2579)
```

| pair | k | mean | lower | upper | ess_bulk |
|:-----|--:|-----:|------:|------:|---------:|
| a, b | 34 | 0.35 | 0.32 | 0.38 | 5781 |
"""


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("2579", "1900", True),
        ("5781", "3000", True),
        ("0.35", "0.353", True),
        ("0.31", "0.32", True),
        ("0.35", "0.37", False),
        ("0.31", "0.51", False),
        ("34", "35", False),
        ("a, b", "b, a", False),
        ("sigma", "tau", False),
        ("| pair ", "\nA warning\n| pair ", False),
    ],
)
def test_outputs_may_differ_by_sampling_noise_alone(old, new, is_same):
    assert (differences(SHOWN, SHOWN.replace(old, new), is_sampled=True) == []) == is_same


def test_outputs_must_agree_where_nothing_was_sampled():
    assert differences(SHOWN, SHOWN.replace("0.35", "0.353"), is_sampled=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in qa.__all__ if f"`{name}" not in text] == []
