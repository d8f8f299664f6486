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
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for name in set(dir(pj)) - {"__version__"}:
        value = getattr(pj, name)
        assert re.search(rf"`{name}\b", reference), name
        assert value.__doc__ and not inspect.cleandoc(value.__doc__).startswith(f"{name}("), name
