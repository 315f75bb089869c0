"""Runs the Python blocks of the README and the docs.

The blocks of a page share a namespace and an empty folder. One that follows the line
``<!-- not run -->`` is left out. A page that uses napari gets a real one as ``viewer``.
"""

import re
import textwrap
from contextlib import ExitStack
from pathlib import Path

import pytest
from plugin.windows import real_viewer

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(<!-- not run -->\s*)?^ *```python *\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
USES_NAPARI = re.compile(r"(import|from) napari\b|\bviewer\.")


def blocks(text):
    """Each starts with blank lines, so that a traceback gives the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, found.start(2)) + textwrap.dedent(found[2])
        for found in BLOCK.finditer(text)
        if not found[1]
    ]


PAGES = {
    page: code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (code := blocks(page.read_text("utf-8")))
}


def test_blocks_are_found_and_skipped():
    page = (
        "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n```python\nd\n```"
    )
    assert blocks(page) == ["\na\n", "\n" * 11 + "d\n"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with ExitStack() as stack:
        if any(map(USES_NAPARI.search, PAGES[page])):
            names["viewer"] = stack.enter_context(real_viewer(request))
            request.getfixturevalue("qtbot")  # It fails the test on an error in a Qt callback.
            monkeypatch.setattr("napari.run", lambda: None)
        for code in PAGES[page]:
            exec(compile(code, str(page), "exec"), names)
            if "viewer" in names and len(names["viewer"].layers):
                assert getattr(names["viewer"].layers.extent, "units", ()) is not None
