"""Every snippet in the README and the manual, and every docstring example, runs. The site's build runs examples/."""

import doctest
import re

import pytest

from tests.released import PUBLIC
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if SNIPPET.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_snippets_run(page):
    namespace = {}
    for snippet in SNIPPET.findall(page.read_text("utf-8")):
        exec(compile(snippet, str(page), "exec"), namespace)
    assert len(namespace) > 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", SNIPPET.sub("", page.read_text("utf-8")))
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(docs/(\w+\.md)\)", PAGES[0].read_text("utf-8").partition("\n## Manual\n")[2])
    assert sorted(listed) == [page.name for page in PAGES[1:] if page.name != "index.md"]


@pytest.mark.parametrize(("page", "endings"), [("plots", ("Display",)), ("choosing", ("Classifier", "Regressor"))])
def test_a_page_names_all_of_its_kind(page, endings):
    text, names = (ROOT / "docs" / f"{page}.md").read_text("utf-8"), [value.__name__ for value in PUBLIC.values()]
    assert not [name for name in names if name.endswith(endings) and f"`{name}`" not in text]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples_run(name):
    text = PUBLIC[name].__doc__
    assert not re.search(r"^\s*\{[a-z ]+\}$", text, re.MULTILINE)
    test = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(test)
    assert result.attempted
    assert not result.failed
