import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from swipt_env import SwiptError
from swipt_env.experiment.run_directory import lock_directory

LOCK_HOLDER_CODE = """
import pathlib, sys
from swipt_env.experiment.run_directory import lock_directory
with lock_directory(pathlib.Path(sys.argv[1]), "marker"):
    print(flush=True)
    input()
"""


def lock_and_list_files(directory):
    with lock_directory(directory, "marker"):
        return sorted(path.name for path in directory.iterdir() if "lock" not in path.name)


def test_lock_excludes_other_processes_until_holder_is_killed(tmp_path):
    command = [sys.executable, "-c", LOCK_HOLDER_CODE, tmp_path]
    temporary_filename = f".{'a' * 32}.tmp"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        (tmp_path / temporary_filename).touch()
        (tmp_path / ".unrelated.tmp").touch()
        with pytest.raises(SwiptError, match="in use by another run"):
            lock_and_list_files(tmp_path)
        assert (tmp_path / temporary_filename).exists()
        holder.kill()
    assert lock_and_list_files(tmp_path) == [".unrelated.tmp"]


def test_lock_is_reentrant_and_excludes_other_threads(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "out")
    with lock_directory(tmp_path / "out", "marker"), ThreadPoolExecutor(1) as executor:
        assert lock_and_list_files(tmp_path / "out") == []
        with pytest.raises(SwiptError, match="in use"):
            executor.submit(lock_and_list_files, tmp_path / "link").result()


def test_unrelated_directory_is_rejected_and_unchanged(tmp_path):
    (tmp_path / "thesis.tex").touch()
    for directory in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(SwiptError, match="holds other files"):
            lock_and_list_files(directory)
    with pytest.raises(SwiptError, match="cannot write there"):
        lock_and_list_files(tmp_path / "thesis.tex" / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize("error_code", [errno.ENOLCK, errno.ENOSYS])
def test_file_system_without_locks_warns_and_ignores_stale_lock_file(
    tmp_path, monkeypatch, error_code
):
    def fail_to_lock(*_):
        raise OSError(error_code, "no locks")

    monkeypatch.setattr("fcntl.flock", fail_to_lock)
    (tmp_path / ".swipt-lock").write_text("4242\nanother-node\n")
    with pytest.warns(UserWarning, match="cannot be locked"):
        assert lock_and_list_files(tmp_path) == []
