"""The two promises: public names keep working, and stored estimators keep loading."""

import ast
import inspect
import pickle
import re
import sys
from itertools import takewhile

import pytest

import sklong
from sklong import _storage
from tests.released import FOLDER, KINDS, STORED, answers, interface
from tests.support import ROOT, close

PINNED = (FOLDER / "interface.txt").read_text("utf-8").splitlines()
FIXTURES = sorted(FOLDER.glob("format*/*.pickle"))


def test_the_public_interface_is_the_pinned_one():
    """A line may gain optional arguments, and new lines may come: then run ``python -m tests.released``."""
    assert interface() == PINNED


def parts(line):
    """A line's name, its positional arguments in order, and the set of all its arguments or attributes."""
    name, mark, rest = re.match(r"([\w.]+)(.?)(.*)", line).groups()
    entries = (
        rest.split() if mark == ":" else [entry for entry in re.split(r", (?=[\w*]+(?:=|,|$))", rest[:-1]) if entry]
    )
    positional = [] if mark == ":" else list(takewhile(lambda entry: entry[0] != "*", entries))
    return name + mark, positional, set(entries)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format*/interface.txt")), ids=lambda path: path.parent.name)
def test_whatever_a_release_offered_is_still_there(path):
    now = {name: rest for name, *rest in map(parts, PINNED)}
    for name, positional, entries in map(parts, path.read_text("utf-8").splitlines()):
        assert now[name][0][: len(positional)] == positional, name
        assert entries <= now[name][1], name
        assert all("=" in entry or entry[0] == "*" or name[-1] == ":" for entry in now[name][1] - entries), name


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_stored_estimators_open_whole(path):
    model, X, y, expected = pickle.loads(path.read_bytes())
    found = answers(model, X, y)
    for name, values in expected.items():
        close(found[name], values, 1e-9)
    assert repr(model).startswith(type(model).__name__)


def test_every_estimator_has_a_stored_fit():
    stored = {path.stem for path in FIXTURES if path.parent.name == f"format{_storage.FORMAT}"}
    public = {name for name in sklong.__all__ if hasattr(getattr(sklong, name), "fit")}
    assert stored == {*STORED, *KINDS} >= public


def test_older_formats_migrate_and_newer_ones_are_refused(monkeypatch):
    stored = pickle.dumps(sklong.GEEClassifier(corr="ar1"))
    monkeypatch.setattr(_storage, "FORMAT", _storage.FORMAT + 1)
    monkeypatch.setitem(_storage.MIGRATIONS, _storage.FORMAT - 1, lambda name, state: state | {"link": name})
    assert pickle.loads(stored).link == "GEEClassifier"
    newer = pickle.dumps(sklong.GEEClassifier())
    monkeypatch.undo()
    with pytest.raises(ValueError, match=f"format {_storage.FORMAT + 1}.*Upgrade sklong"):
        pickle.loads(newer)


def test_estimators_take_keyword_arguments_only():
    for cls in (getattr(sklong, name) for name in sklong.__all__ if hasattr(getattr(sklong, name), "fit")):
        loose = [p.name for p in inspect.signature(cls).parameters.values() if p.kind != p.KEYWORD_ONLY]
        assert loose == ["estimator"] * ("estimator" in inspect.signature(cls).parameters)


# A room imports only from itself and from rooms on earlier lines.
ROOMS = [
    ["exceptions", "_arrays", "_messages", "_notes", "_plain", "_progress", "_public"],
    ["_linalg", "_callers", "_storage"],
    ["_engine"],
    ["_structures", "_covariance"],
    ["_data", "_results"],
    ["_protocol", "_dask"],
    ["_base", "_wrappers"],
    ["_models"],
    ["metrics", "preprocessing", "datasets"],
    ["_forecasters"],
    ["model_selection", "inference", "_dichotomized", "_description"],
    ["plotting"],
    ["__init__"],
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_flow_one_way():
    floor = {room: number for number, rooms in enumerate(ROOMS) for room in rooms}
    for path in (ROOT / "sklong").rglob("*.py"):
        room = path.relative_to(ROOT / "sklong").parts[0].removesuffix(".py")
        for package, *rest in imports(path):
            if package == "sklong":
                assert rest[0] == room or floor[rest[0]] < floor[room], (path, rest)
            else:
                assert not any(part.startswith("_") for part in rest), (path, rest)
            if room in ("_engine", "_structures"):
                assert package in {"numpy", "scipy", "sklong", "joblib", "threadpoolctl", *sys.stdlib_module_names}, (
                    path,
                    package,
                )


def test_a_model_builds_on_no_other_but_gee():
    for path in (ROOT / "sklong" / "_models").glob("*/*.py"):
        used = {rest[1] for package, *rest in imports(path) if package == "sklong" and rest[0] == "_models"}
        assert used <= {path.parent.name, "gee"}, path
