"""Pages that are written at the start of each build, into folders that git ignores."""

from pathlib import Path

ROOT = Path(__file__).parents[2]


def write_folder(folder: Path, files: dict[str, str | bytes]) -> None:
    """Make `folder` hold exactly these files. Unchanged ones keep their dates, so Sphinx does not read them again."""
    folder.mkdir(exist_ok=True)
    for path in folder.iterdir():
        if path.name not in files:
            path.unlink()
    for name, content in files.items():
        path, data = folder / name, content.encode() if isinstance(content, str) else content
        if not path.exists() or path.read_bytes() != data:
            path.write_bytes(data)
