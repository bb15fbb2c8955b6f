"""An exclusive lock on a run's output directory."""

import contextlib
import errno
import warnings
from collections.abc import Iterator
from pathlib import Path

from swipt_env.utils.errors import SwiptError
from swipt_env.utils.io import TEMPORARY_FILE_GLOB

_LOCK_FILENAME = ".swipt-lock"


@contextlib.contextmanager
def lock_directory(directory: Path, marker_filename: str) -> Iterator[None]:
    """Create and lock `directory`, and delete the temporary files of a killed run.

    The lock is reentrant within a thread. The operating system releases it when the process ends.
    On a file system without locks, this warns and continues.

    Args:
        directory: It must be new, have only hidden files, or contain `marker_filename`.
        marker_filename: The first file that this kind of run writes.

    Raises:
        SwiptError: If `directory` is locked, is not writable, or contains unrelated files.
    """
    from filelock import FileLock, Timeout  # slow to import

    lock_path = directory.resolve() / _LOCK_FILENAME
    # A soft lock would outlive a run that was killed on another node.
    lock = FileLock(lock_path, timeout=0, is_singleton=True, fallback_to_soft=False)
    if lock.is_locked:  # by this thread
        yield
        return
    with contextlib.ExitStack() as stack:
        try:
            if not lock_path.exists():  # create no lock file in an unrelated directory
                _check_no_unrelated_files(directory, marker_filename)
            directory.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock)
        except Timeout:
            raise SwiptError(
                f"{directory} is in use by another run. Wait for it, or use another directory."
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise SwiptError(f"{directory}: cannot write there ({error.strerror}).") from None
            warnings.warn(f"{directory} cannot be locked. Start no other run in it.", stacklevel=2)
        _check_no_unrelated_files(directory, marker_filename)
        for pattern in (TEMPORARY_FILE_GLOB, f"*/{TEMPORARY_FILE_GLOB}"):
            for path in directory.glob(pattern):
                with contextlib.suppress(OSError):
                    path.unlink()
        yield


def _check_no_unrelated_files(directory: Path, marker_filename: str) -> None:
    has_files = directory.is_file() or any(directory.glob("[!.]*"))
    if has_files and not (directory / marker_filename).exists():
        raise SwiptError(f"{directory} holds other files. Use a new or empty output directory.")
