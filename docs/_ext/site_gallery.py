"""The gallery: each script in examples/ with what it prints and the figures that it saves.

This is also the examples' test. With ``-D run_examples=0`` the pages keep the results of the last run, if any.
"""

import ast
import os
import runpy
import textwrap
import traceback
import warnings
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from multiprocessing import Pool
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from site_files import ROOT, write_folder
from sphinx.application import Sphinx
from sphinx.util import logging
from threadpoolctl import threadpool_limits

LOG = logging.getLogger(__name__)


def format_warning(message: Warning, category: type, *where: object) -> str:
    """A warning that fits the page, without the paths of the machine that builds it."""
    return textwrap.fill(f"{category.__name__}: {message}", 120, subsequent_indent="  ") + "\n"


def run(script: Path) -> tuple[dict[str, bytes], str | None]:
    """A script's output and figures, by file name, and what went wrong, if anything. It needs a process of its own."""
    plt.switch_backend("agg")
    os.environ["COLUMNS"] = "120"
    warnings.formatwarning = format_warning
    printed, fault = StringIO(), None
    with TemporaryDirectory() as folder, redirect_stdout(printed), redirect_stderr(printed), threadpool_limits(1):
        os.chdir(folder)
        try:
            runpy.run_path(str(script), run_name="__main__")
        except (Exception, SystemExit):
            fault = f"failed:\n{traceback.format_exc()}"
        os.chdir(ROOT)
        figures = {f"{script.stem}.{path.name}": path.read_bytes() for path in Path(folder).glob("*.png")}
    output = printed.getvalue()
    if not output:
        fault = fault or "printed nothing"
    if "savefig" in script.read_text("utf-8") and not figures:
        fault = fault or "left no PNG in the working folder"
    return {f"{script.stem}.out": output.encode(), **figures}, fault


def run_all(scripts: list[Path]) -> dict[Path, dict[str, bytes]]:
    LOG.info("running %d examples", len(scripts))
    results = {}
    with Pool(min(os.cpu_count() or 1, 4), maxtasksperchild=1) as pool:
        for script, (found, fault) in zip(scripts, pool.imap(run, scripts), strict=True):
            results[script] = found
            if fault:
                LOG.warning("examples/%s %s", script.name, fault)
    return results


def last_run(script: Path, folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.glob(f"{script.stem}.*") if path.suffix != ".md"}


def parts(script: Path) -> tuple[str, str, str]:
    """The first line of a script's docstring, which is its title; the rest, which describes it; and its code."""
    source = script.read_text("utf-8")
    tree = ast.parse(source)
    title, _, description = (ast.get_docstring(tree) or script.stem).partition("\n")
    return title.rstrip("."), description.strip(), "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()


def pictures(results: dict[str, bytes]) -> list[str]:
    return sorted(name for name in results if name.endswith(".png"))


def page(script: Path, results: dict[str, bytes]) -> str:
    title, description, code = parts(script)
    blocks = [f"# {title}", description, *(f"![{title}]({name})" for name in pictures(results))]
    blocks += ["## Code", f"Download {{download}}`{script.name} <../../examples/{script.name}>`."]
    blocks += [f"````python\n{code}\n````"]
    if output := results.get(f"{script.stem}.out"):
        blocks += ["## Output", f"````text\n{output.decode().rstrip()}\n````"]
    return "\n\n".join(blocks) + "\n"


def index(results: dict[Path, dict[str, bytes]]) -> str:
    """A card for each example, those with a figure first."""
    scripts = sorted(results, key=lambda script: (script.stem != "quickstart", not pictures(results[script])))
    blocks = ["# Examples", "Whole analyses, each with its code and what it prints and draws.", "````{container} cards"]
    for script in scripts:
        title, description, _ = parts(script)
        thumbnails = [f"[![{title}]({name})]({script.stem}.md)" for name in pictures(results[script])[:1]]
        summary = description.partition("\n\n")[0]
        blocks += ["```{container} card", f"**[{title}]({script.stem}.md)**", summary, *thumbnails, "```"]
    blocks += ["````", "\n".join(["```{toctree}", ":hidden:", "", *(script.stem for script in scripts), "```"])]
    return "\n\n".join(blocks) + "\n"


def write_pages(app: Sphinx) -> None:
    scripts, folder = sorted((ROOT / "examples").glob("*.py")), app.srcdir / "gallery"
    results = run_all(scripts) if app.config.run_examples else {script: last_run(script, folder) for script in scripts}
    files: dict[str, str | bytes] = {"index.md": index(results)}
    for script, found in results.items():
        files |= {f"{script.stem}.md": page(script, found), **found}
    write_folder(folder, files)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("run_examples", True, "", bool)
    app.connect("builder-inited", write_pages)
    return {"parallel_read_safe": True}
