"""Make the site's pages from plain Markdown: the README is its front page, and the README's table its menu."""

import re

from site_files import ROOT
from sphinx.application import Sphinx

LINK = re.compile(r"\[([^\]]+)\]\(([^)]+)\)")


def from_docs(target: str) -> str:
    """A link of the README, as a page in docs/ would write it."""
    if re.match("https?:|#", target):
        return target
    return target.removeprefix("docs/") if target.startswith("docs/") else f"../{target}"


def on_site(target: str) -> str:
    """The page that stands for a file outside docs/."""
    target = re.sub(r"^\.\./examples/(\w+)\.py$", r"gallery/\1.md", target)
    target = re.sub(r"^\.\./examples/?$", "gallery/index.md", target)
    return re.sub(r"^\.\./README\.md", "index.md", target)


def menu(readme: str) -> str:
    """A toctree for each row of the table under "Manual". Sphinx warns of a page that the table lacks."""
    trees = []
    for topic, cell in re.findall(r"^\| (.+?) \| (\[.+) \|$", readme.partition("\n## Manual\n")[2], re.MULTILINE):
        entries = [f"{title} <{on_site(target).removesuffix('.md')}>" for title, target in LINK.findall(cell)]
        trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {topic}", "", *entries, "```"]))
    return "\n\n".join(trees)


def adapt(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "index":
        app.env.note_dependency(ROOT / "README.md")
        readme = LINK.sub(lambda link: f"[{link[1]}]({from_docs(link[2])})", (ROOT / "README.md").read_text("utf-8"))
        source[0] = f"{readme}\n{menu(readme)}\n"
    if "/" not in name:
        source[0] = LINK.sub(lambda link: f"[{link[1]}]({on_site(link[2])})", source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", adapt)
    return {"parallel_read_safe": True}
