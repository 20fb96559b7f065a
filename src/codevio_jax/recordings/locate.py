"""From the path that a user gives to the files of the recording."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.text_files import READ_ERRORS, AnyPath

_SENSOR_FOLDER = re.compile(r"(cam|imu|mocap|state_groundtruth_estimate)\d+")
_MAX_DEPTH = 3
_MAX_FOLDERS_SEARCHED = 200
_WHAT_IS_READ = (
    "Give an ASL (EuRoC) or TUM-VI folder with mav0/cam0 and mav0/imu0, its zip, a ROS 1 or ROS 2 bag, a video, or a "
    "folder of images."
)
_BAG_STARTS = (b"#ROSBAG", b"\x89MCAP", b"SQLite format 3")
BAG_SUFFIXES = (".bag", ".bag.active", ".db3", ".mcap", ".db3.zstd", ".mcap.zstd")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".tif", ".tiff", ".webp")
_VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi")
MP4_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")
MATROSKA_START = b"\x1a\x45\xdf\xa3"
AVI_START = b"RIFF"


@contextmanager
def unreadable_is_bad_input() -> Iterator[None]:
    """Even asking whether a file exists fails in a folder that may not be entered."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check its permissions.") from None


def is_bag(path: Path) -> bool:
    if path.is_dir():
        has_sensors = (path / "mav0").is_dir() or (path / "imu0").is_dir()
        return not has_sensors and any(file.name.endswith(BAG_SUFFIXES) and file.is_file() for file in path.iterdir())
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(16).startswith(_BAG_STARTS) or path.name.lower().endswith(BAG_SUFFIXES)


def is_video(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        start = stream.read(12)
    is_avi = start.startswith(AVI_START) and start.endswith(b"AVI ")
    return is_avi or start[4:8] == b"ftyp" or start.startswith(MATROSKA_START) or path.suffix.lower() in _VIDEO_SUFFIXES


def is_image_folder(path: Path) -> bool:
    """As against a folder that holds recordings, and perhaps some pictures of them."""
    if not path.is_dir() or _roots_in_folder(path):
        return False
    return len(image_names(images_folder(path))) > 1


def images_folder(camera_folder: AnyPath) -> AnyPath:
    return camera_folder / "data" if (camera_folder / "data").is_dir() else camera_folder


def image_names(folder: AnyPath) -> list[str]:
    """In the order of their numbers: 9.png before 10.png, and 1.25.png before 1.5.png."""

    def numerically(name: str) -> list[str | Decimal]:
        return [Decimal(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+(?:\.[0-9]+)?)", name))]

    names = sorted(child.name for child in folder.iterdir() if child.name.lower().endswith(IMAGE_SUFFIXES))
    return sorted((name for name in names if not _is_litter(name)), key=numerically)


def find_asl_root(path: Path) -> AnyPath:
    """The folder that holds cam0 and imu0, usually called mav0."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. {_WHAT_IS_READ}")
    try:
        roots = _roots_in_folder(path) if path.is_dir() else _roots_in_zip(path)
    except READ_ERRORS as error:
        raise InputError(f"{path}: cannot be read ({error}). Check its permissions, or copy it again.") from None
    if len(roots) > 1:
        raise InputError(f"{path}: holds several recordings. Give one of them: {', '.join(map(str, roots[:10]))}.")
    if not roots:
        raise InputError(f"{path}: no recording found there. {_WHAT_IS_READ}")
    return roots[0]


def is_zip(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path))


def files_within(path: Path) -> list[AnyPath]:
    """Those in a folder or a zip, and in the folders near its top."""
    try:
        level: list[AnyPath] = [path if path.is_dir() else zipfile.Path(_open_zip(path))]
        files: list[AnyPath] = []
        for _ in range(_MAX_DEPTH):
            inside = [child for folder in level for child in folder.iterdir() if not _is_litter(child.name)]
            files += [child for child in inside if child.is_file()]
            level = [child for child in inside if child.is_dir()][:_MAX_FOLDERS_SEARCHED]
    except READ_ERRORS as error:
        raise InputError(f"{path}: cannot be read ({error}). Check its permissions, or copy it again.") from None
    return sorted(files, key=str)


def subfolders(folder: AnyPath) -> list[str]:
    return sorted(child.name for child in folder.iterdir() if not _is_litter(child.name) and child.is_dir())


def find_table(sensor_folder: AnyPath) -> AnyPath:
    """data.csv, or what a spreadsheet's "save as" made of it."""
    names = ("data.csv", "data.CSV", "data.txt", "data.tsv", "data.csv.txt", "data.csv.csv")
    return next((sensor_folder / name for name in names if (sensor_folder / name).is_file()), sensor_folder / names[0])


def recording_name(path: Path) -> str:
    path = Path(path).resolve() if path.name in ("", "..", "mav0") else path
    path = path.parent if path.name == "mav0" else path
    return path.stem if path.suffix.lower() in (".zip", *BAG_SUFFIXES, *_VIDEO_SUFFIXES) else path.name


def _is_litter(name: str) -> bool:
    return name.startswith((".", "__MACOSX"))


def _roots_in_folder(top: Path) -> list[AnyPath]:
    if (top / "mav0").is_dir():
        top = top / "mav0"
    level = [top]
    for _ in range(_MAX_DEPTH):
        inside = {folder: subfolders(folder) for folder in level[:_MAX_FOLDERS_SEARCHED]}
        if roots := [folder for folder, names in inside.items() if any(map(_SENSOR_FOLDER.fullmatch, names))]:
            return [root for root in roots if root.name == "mav0"] or list(roots)
        level = [folder / name for folder, names in inside.items() for name in names]
    return []


def _roots_in_zip(path: Path) -> list[AnyPath]:
    archive = _open_zip(path)
    roots = set()
    for folder in {name.rpartition("/")[0] for name in archive.namelist()}:
        parts = folder.split("/")
        sensors = [i for i, part in enumerate(parts) if _SENSOR_FOLDER.fullmatch(part)]
        if sensors and not any(map(_is_litter, parts)):
            roots.add("".join(f"{part}/" for part in parts[: sensors[-1]]))
    if not roots and any(name.endswith((".zip", *BAG_SUFFIXES)) for name in archive.namelist()):
        raise InputError(f"{path}: holds bags or further zips. Unpack it, and give one of those.")
    top = zipfile.Path(archive)
    return [top / root if root else top for root in sorted({root for root in roots if root.endswith("mav0/")} or roots)]


def _open_zip(path: Path) -> zipfile.ZipFile:
    """Nothing is ever unpacked to disk, so no name in it can lead to a write."""
    if not (path.is_file() and zipfile.is_zipfile(path)):
        if path.suffix.lower() == ".zip":
            raise InputError(f"{path}: is not a whole zip; the download may have been cut short. Fetch it again.")
        if re.search(r"\.(tar|tgz|gz|xz|bz2|7z|rar)$", path.name.lower()):
            raise InputError(f"{path}: of archives, only zips are read in place. Unpack it, and give the folder.")
        raise InputError(f"{path}: is not a recording. {_WHAT_IS_READ}")
    try:
        archive = zipfile.ZipFile(path)
    except ValueError as error:  # a name that is not in the encoding that it claims
        raise zipfile.BadZipFile(error) from None
    _refuse_if_huge(path, archive.infolist())
    for entry in archive.infolist():  # Older Windows tools write backslashes, and `zip -r x.zip ./x` may keep the dot.
        entry.filename = entry.filename.replace("\\", "/").removeprefix("./").lstrip("/")
    archive.NameToInfo = {entry.filename: entry for entry in archive.infolist()}
    return archive


def _refuse_if_huge(path: Path, entries: list[zipfile.ZipInfo]) -> None:
    way_out = "If it is sound, unpack it and give the folder."
    unpacked = sum(entry.file_size for entry in entries)
    if unpacked > limits.MAX_UNPACKED_BYTES or len(entries) > limits.MAX_ZIP_ENTRIES:
        limit = f"{limits.MAX_UNPACKED_BYTES / 2**30:.0f} GiB and {limits.MAX_ZIP_ENTRIES:,} files"
        found = f"{unpacked / 2**30:.0f} GiB in {len(entries):,} files"
        raise InputError(f"{path}: unpacks to {found}, over the limit of {limit}. {way_out}")
    for entry in entries:
        if entry.file_size > max(limits.MAX_ZIP_RATIO * entry.compress_size, 2**25):
            cause = f"unpacks to more than {limits.MAX_ZIP_RATIO} times its packed size, which is the limit"
            raise InputError(f"{path}: {entry.filename!r} {cause}. {way_out}")
