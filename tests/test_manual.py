"""The Python in the README and the manual runs as printed."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_without_error_or_warning(
    page, tmp_path, monkeypatch, request
):
    if page.name == "real-data.md":
        (tmp_path / "wmap9").symlink_to(request.getfixturevalue("data") / "wmap9")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        if "dask_jobqueue" not in block:  # that one needs a batch system
            exec(compile(block, page, "exec"), names)
    assert names.get("pipe", names.get("ilc")).steps[0][1].instrument is not None
