import inspect
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot as plt

import fastgp
from tests.export.compiler import compile_c

pytestmark = pytest.mark.filterwarnings("error::fastgp.FastGPWarning")

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
README = ROOT / "README.md"
PLANT, REGRESSION = ROOT / "docs/tutorial-plant.md", ROOT / "docs/tutorial-regression.md"
STORIES = README, PLANT, REGRESSION
MODULES = ["bounds", "export", "kernels", "plot", "reference", "rkhs"]


def read(page):
    return page.read_text(encoding="utf-8")


def code_of(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL)


def run(page):
    """Run a page's blocks in order, check that they drew its pictures, and return their names."""
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(code_of(page), 1):
        for optional in re.findall(r"\b(casadi|numba|dask|fmpy)\b", block.replace("_", " ")):
            pytest.importorskip(optional)
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    if page in STORIES:
        shown = re.findall(r"images/(\S+\.png)", read(page))
        assert sorted(shown) == sorted(path.name for path in Path().glob("*.png"))
    return SimpleNamespace(**namespace)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page) and page not in STORIES], ids=lambda p: p.name
)
@pytest.mark.usefixtures("one_fold")
def test_the_code_blocks_of_a_page_run_in_order(page):
    run(page)


def test_the_readme_example_simulates_to_the_noise():
    seen = run(README)
    assert np.std(seen.run.mean - seen.y[200:]) < 0.07
    assert Path("generated/plant.c").exists()


def test_the_plant_tutorial_ends_in_three_simulators_that_agree():
    with pytest.warns(fastgp.DataWarning) as caught:
        seen = run(PLANT)
    (warning,) = [each for each in caught if issubclass(each.category, fastgp.FastGPWarning)]
    assert str(warning.message).startswith(" ".join(code_of(PLANT, "text")[0].split()[:-1]))
    assert seen.score > 0.99
    misses = abs(seen.loop["level"] - seen.loop["target"])
    assert max(misses[30:40].max(), misses[70:80].max(), misses[-10:].max()) < 0.07

    settled = seen.small.simulate(np.full(200, 0.7)).mean.ravel()[-1]
    assert settled == pytest.approx(1.83, abs=0.05)
    assert seen.result["level"][-1] == pytest.approx(settled, abs=1e-3)
    Path("main.c").write_text(code_of(PLANT, "c")[0], encoding="utf-8")
    program = Path("tank.exe").resolve()
    compile_c("main.c", "generated/tank.c", "-lm", "-o", program)
    assert float(subprocess.check_output([program])) == pytest.approx(settled, abs=1e-3)


def test_the_regression_tutorial_finds_what_it_says():
    seen = run(REGRESSION)
    assert seen.at_five == pytest.approx((0.0721, 0.0039), abs=5e-5)
    wave, trend = seen.tuned.tuning_.optima[:2]
    assert wave.noise_variance < trend.noise_variance / 10
    assert np.argmax(seen.scores) == 2
    betas = [band.beta for band in seen.bands.values()]
    assert betas == sorted(betas)
    guarantee = seen.bands["self-normalised"]
    assert np.all(abs(seen.truth(seen.Z) - guarantee.center) < guarantee.upper - guarantee.center)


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
    table = read(README).partition("## Manual")[2]
    assert [page for page in PAGES if f"{page.name})" not in table] == [README]


def test_the_api_reference_names_all_that_is_public():
    names = set()
    for module in (fastgp, *(getattr(fastgp, name) for name in MODULES)):
        for name in module.__all__:
            names.add(name)
            if inspect.isclass(kind := getattr(module, name)) and not issubclass(kind, Exception):
                names |= {member for member in set(dir(kind)) - set(dir(tuple)) if member[0] != "_"}
    assert names - set(re.findall(r"\w+", read(ROOT / "docs/api.md"))) == set()
