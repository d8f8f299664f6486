import inspect
import re

import matplotlib.pyplot as plt
import pytest

import probint_jax as pj
from tests.support import ROOT, cases

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    )


@pytest.mark.parametrize("page", cases(filter(code_of, PAGES), ["README.md", "docs/data-files.md"]))
def test_the_examples_run(page, tmp_path, monkeypatch):
    """The examples assert their own results."""
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), page, "exec"), {"__name__": "__main__"})
    plt.close("all")


def test_links_lead_to_files():
    for page in map(ROOT.joinpath, PAGES):
        prose = re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("name", sorted(set(dir(pj)) - {"__version__"}))
def test_a_public_name_has_a_docstring_its_entries_and_an_example(name):
    overview, reference = ((ROOT / f"docs/{x}.md").read_text("utf-8") for x in ("api", "reference"))
    docstring = inspect.cleandoc(getattr(pj, name).__doc__ or "")
    assert docstring and not docstring.startswith(f"{name}(")
    assert re.search(rf"[`(=]{name}\b", overview) and f"::: probint_jax.{name}\n" in reference
    assert any(re.search(rf"pj\.{name}\b", code_of(page)) for page in PAGES)
