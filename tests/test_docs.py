import inspect
import re
from pathlib import Path

import pytest

import fastgp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = ["bounds", "export", "kernels", "plot", "reference", "rkhs"]


def read(page):
    return page.read_text(encoding="utf-8")


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error::fastgp.FastGPWarning")
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(code_of(page), 1):
        for optional in re.findall(r"\b(casadi|numba|dask)\b", block.replace("_", " ")):
            pytest.importorskip(optional)
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", read(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in read(PAGES[0])] == []


def test_the_api_reference_names_all_that_is_public():
    names = set()
    for module in (fastgp, *(getattr(fastgp, name) for name in MODULES)):
        for name in module.__all__:
            names.add(name)
            if inspect.isclass(kind := getattr(module, name)) and not issubclass(kind, Exception):
                names |= {member for member in set(dir(kind)) - set(dir(tuple)) if member[0] != "_"}
    assert names - set(re.findall(r"\w+", read(ROOT / "docs/api.md"))) == set()
