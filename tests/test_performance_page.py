"""The table of docs/performance.md is what the saved measurements give."""

from pathlib import Path

import pytest

from bench import publish, results
from bench.results import Row


def test_the_page_shows_the_saved_figures():
    page = (publish.DOCS / "performance.md").read_text("utf-8")
    assert publish.table(publish.columns_of(results.load())) in page


def test_a_family_shows_its_least_lead_and_a_new_figure_replaces_the_old(tmp_path: Path):
    def row(d, ratio):
        return Row(f"work, n = 512, d = {d}", 1e-3, "JAX", ratio, "one thread", family="worst")

    results.save([row(1, 1.5), row(3, 2.0), row(20, 3.0)], "one CPU", tmp_path)
    results.save([row(1, 4.0)], "one CPU", tmp_path)
    text = publish.table(publish.columns_of(results.load(tmp_path)))
    assert "| worst | d = 3, **2x** JAX |" in text
    assert text.count("JAX") == 1


def test_a_page_without_the_markers_is_refused_and_left_as_it_is(tmp_path: Path):
    (tmp_path / "performance.md").write_text("# Performance\n")
    with pytest.raises(ValueError, match="lacks the lines"):
        publish.rewrite({}, tmp_path)
    assert (tmp_path / "performance.md").read_text() == "# Performance\n"
