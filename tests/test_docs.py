"""Every Python snippet in the manual runs, and every link in it leads somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (*ROOT.glob("[RC]*.md"), *ROOT.glob("docs/*.md"))}
#: An anchor leaves out a heading's punctuation.
UNLINKED = str.maketrans("", "", "',")


def snippets(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(filter(snippets, PAGES)))
def test_snippets(page):
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(snippets(page), 1):
        exec(compile(code, f"{page}, snippet {number}", "exec"), namespace)


def test_links():
    for page in PAGES.values():
        for target, anchor in re.findall(
            r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                heading = "# " + anchor.replace("-", " ") + "\n"
                assert heading in (page.parent / target).read_text("utf-8").lower().translate(
                    UNLINKED
                )


def test_the_gallery_has_every_example():
    listed = re.findall(r"examples/(\w+\.py)", PAGES["gallery.md"].read_text(encoding="utf-8"))
    assert {*listed, "support.py"} == {path.name for path in ROOT.glob("examples/*.py")}
