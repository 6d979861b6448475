"""The manual's examples run, its links lead somewhere, and its reference is the code's."""

import re
import sys

import pytest

from docs import reference
from tests.mpi import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
NOT_INSTALLED = ("workflows", "tests", "docs")


def text(page):
    return page.read_text("utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The wheel holds none of these, so importing them must fail here too.
    for name in {*NOT_INSTALLED, *sys.modules}:
        if name.partition(".")[0] in NOT_INSTALLED:
            monkeypatch.setitem(sys.modules, name, None)
    namespace = {}
    for block in BLOCK.findall(text(page)):
        exec(compile(block, page.name, "exec"), namespace)


def test_no_page_imports_what_the_wheel_lacks():
    """This also covers the examples that are not run."""
    imports = re.compile(rf"^\s*(?:from|import) (?:{'|'.join(NOT_INSTALLED)})\b", re.MULTILINE)
    assert [page.name for page in PAGES if imports.search(text(page))] == []


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name}: {path}#{anchor}"


def test_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text(PAGES[0])] == []


def test_reference_matches_the_code():
    assert text(reference.PAGE) == reference.page(), "run python -m docs.reference"
