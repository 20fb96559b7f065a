"""Several files of a folder replaced as one: at every instant, a reader finds all the old ones or all the new.

A file system renames one file at a time. So for a moment each name becomes a link through one shared link, `current`,
which is then turned from `old` to `new`. After a kill in that moment the links stay, and still lead to one whole set.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

WORKSPACE = ".codevio-revision"


@contextmanager
def revision(folder: Path, names: Sequence[str], mark: str) -> Iterator[Path]:
    """Yields a draft, which reads as `folder` without `names`. Write those there: they take effect when the block ends.

    On a file system without links the draft is the folder itself, less `mark`, the name that is to be written last.
    """
    workspace = folder / WORKSPACE
    workspace.mkdir()
    try:
        if _begin(folder, names):
            yield workspace / "new"
            _switch(folder, names)
        else:
            (folder / mark).unlink(missing_ok=True)
            yield folder
    finally:
        _settle(folder, names)


def _begin(folder: Path, names: Sequence[str]) -> bool:
    workspace = folder / WORKSPACE
    for version in ("old", "new"):
        (workspace / version).mkdir()
    try:
        (workspace / "current").symlink_to("old", target_is_directory=True)
    except OSError:
        return False
    for path in folder.iterdir():
        if path.name not in (*names, WORKSPACE):
            (workspace / "new" / path.name).symlink_to(Path("../..", path.name), target_is_directory=path.is_dir())
    return True


def _switch(folder: Path, names: Sequence[str]) -> None:
    workspace = folder / WORKSPACE
    link = workspace / "link"
    for name in names:
        if (folder / name).exists():
            _keep(folder / name, workspace / "old" / name)
        link.symlink_to(Path(WORKSPACE, "current", name))
        link.replace(folder / name)
    link.symlink_to("new", target_is_directory=True)
    link.replace(workspace / "current")


def _keep(file: Path, twin: Path) -> None:
    try:
        os.link(file, twin)
    except OSError:
        shutil.copyfile(file, twin)


def _settle(folder: Path, names: Sequence[str]) -> None:
    """Put the current files in the place of their links."""
    for name in names:
        path = folder / name
        if path.is_symlink() and path.readlink() == Path(WORKSPACE, "current", name):
            if path.exists():
                (folder / path.readlink()).replace(path)
            else:
                path.unlink()
    shutil.rmtree(folder / WORKSPACE)
