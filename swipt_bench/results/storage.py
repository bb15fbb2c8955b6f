"""The files of a results directory: CSV tables, and an .npz file per episode, named by its key."""

import contextlib
import io
import itertools
import json
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from swipt_bench.results.metrics import Episode, Row
from swipt_bench.results.text import escape_unprintable
from swipt_env import SwiptError
from swipt_env.utils.io import check_format, parse_with_limits, wrap_read_errors, write_atomically

FORMAT = "swipt-env episode"
FORMAT_VERSION = 1
_MAX_UNPACKED_BYTES = 2**30  # exceeds the size of the longest episode


def get_episode_path(directory: Path, key: str) -> Path:
    """Return the path of the episode file for `key` in a results directory."""
    return directory / "episodes" / f"{key}.npz"


def list_episode_keys(directory: Path) -> set[str]:
    """Return the keys of the episode files in a results directory."""
    return {path.stem for path in (directory / "episodes").glob("*.npz")}


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Write `rows` atomically, with a header. A missing key gives an empty cell, and NaN "nan".

    A string that a spreadsheet would evaluate as a formula is prefixed with an apostrophe.
    """
    import pandas as pd  # slow to import

    cells = [{name: _format_cell(value) for name, value in row.items()} for row in rows]
    dataframe = pd.DataFrame(cells).rename(columns=_format_cell)
    write_atomically(path, dataframe.to_csv(index=False, lineterminator="\n"))


def _format_cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    prefix = "'" if value.lstrip().startswith(("=", "+", "-", "@")) else ""
    return prefix + "\n".join(map(escape_unprintable, value.split("\n")))


def write_npz(path: Path, arrays: dict[str, Any]) -> None:
    """Write a compressed .npz file atomically. `np.savez` would reject an array named "file"."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array)
    write_atomically(path, content.getvalue())


def save_episode(directory: Path, episode: Episode) -> None:
    """Write `episode` to the file for its key."""
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    header |= {"row": episode.row, "processor": episode.processor}
    arrays = {"header": json.dumps(header), **episode.series}
    write_npz(get_episode_path(directory, episode.key), arrays)


def load_episode(directory: Path, key: str) -> Episode:
    """Read the episode for `key`, without unpickling.

    Raises:
        SwiptError: If the file is missing, corrupt or of a newer format version.
    """
    path = get_episode_path(directory, key)
    with (
        wrap_read_errors(path),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as arrays,
    ):
        if sum(member.file_size for member in arrays.zip.infolist()) > _MAX_UNPACKED_BYTES:
            raise SwiptError(
                f"{path}: its uncompressed size exceeds {_MAX_UNPACKED_BYTES:,} bytes."
            )
        header = parse_with_limits(str(path), json.loads, str(arrays["header"]))
        check_format(path, header, FORMAT, FORMAT_VERSION)
        series = {name: arrays[name] for name in arrays if name != "header"}
        return Episode(header["row"], series, header.get("processor", ""), key)


def load_readable_episodes(directory: Path) -> Iterator[Episode]:
    """Yield the episodes in `directory`, skipping corrupt files."""
    for key in sorted(list_episode_keys(directory)):
        with contextlib.suppress(SwiptError):
            yield load_episode(directory, key)


def archive_episodes(directory: Path, keys: set[str]) -> Path:
    """Move the episodes with `keys` to a new results directory, replaced/N, and return its path."""
    candidates = (directory / "replaced" / str(number) for number in itertools.count(1))
    archive = next(path for path in candidates if not path.exists())
    try:
        write_atomically(archive / "settings.json", (directory / "settings.json").read_bytes())
        (archive / "episodes").mkdir()
        for key in keys:
            get_episode_path(directory, key).rename(get_episode_path(archive, key))
    except OSError as error:
        raise SwiptError(f"{archive}: cannot move the old episodes ({error.strerror}).") from None
    return archive


def delete_files(directory: Path, patterns: Iterable[str]) -> None:
    """Delete the files in `directory` that match one of the glob `patterns`."""
    for pattern in patterns:
        for path in directory.glob(pattern):
            path.unlink()
