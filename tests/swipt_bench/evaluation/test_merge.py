"""Merging the directories of array jobs equals running one job."""

import shutil
from pathlib import Path

import pytest

from swipt_bench import benchmark, load_results, merge
from swipt_env import SwiptError

pytestmark = pytest.mark.usefixtures("reduce_report_cost", "skip_scenario_charts")

POLICIES = ["round-robin", "random"]


def run_job(output_directory, seeds, policies=POLICIES, vary=None, **fields):
    overrides = {"n_frames": 8} | fields
    return benchmark(
        "small", policies, seeds, overrides=overrides, vary=vary, out=output_directory, workers=1
    )


def drop_timings(rows):
    return [{k: str(v) for k, v in row.items() if "_ms" not in k} for row in rows]


def read_files(directory):
    return {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def job_directories(tmp_path_factory):
    directory = tmp_path_factory.mktemp("jobs")
    run_job(directory / "a", [2, 3])
    run_job(directory / "b", [0, 1, 2])
    return directory / "a", directory / "b"


def test_jobs_with_different_seeds_merge_into_a_resumable_benchmark(run_swipt, job_directories):
    before = read_files(job_directories[0].parent)
    assert run_swipt("merge", *job_directories, "--out", "all")[0] == 0
    assert read_files(job_directories[0].parent) == before
    assert drop_timings(load_results("all").summary()) == drop_timings(run_job(None, 4).summary())
    assert Path("all/report.html").is_file()
    assert run_swipt("merge", *job_directories, "--out", "all")[0] == 0
    assert run_job("all", 5).reused == 8


def test_jobs_with_different_values_merge_into_one_sweep(tmp_path):
    for n in (6, 4):
        run_job(tmp_path / str(n), 2, vary={"n_tx": [n]})
    merged = merge(sorted(tmp_path.iterdir(), reverse=True), tmp_path / "all")
    single_run = run_job(None, 2, vary={"n_tx": [4, 6]})
    assert drop_timings(merged.varied("n_tx")) == drop_timings(single_run.varied("n_tx"))
    assert (tmp_path / "all" / "vary-n_tx.pdf").is_file()


def test_policy_with_a_missing_seed_is_listed_as_failed(job_directories, tmp_path):
    run_job(tmp_path, [4], "random")
    merged = merge([*job_directories, tmp_path])
    assert [row["policy"] for row in merged.summary()] == ["random"]
    assert [(f["policy"], "seed 4" in f["error"]) for f in merged.failures] == [
        ("round-robin", True)
    ]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"n_tx": 6}, "other fields in the scenario 'small'"),
        ({"policies": {"random": "lb-chs"}}, "for 'random'"),
    ],
)
def test_conflicting_definitions_of_a_name_are_rejected(job_directories, tmp_path, other, cause):
    run_job(tmp_path / "c", [4], **other)
    with pytest.raises(SwiptError, match=cause):
        merge([*job_directories, tmp_path / "c"], tmp_path / "all")
    assert not (tmp_path / "all").exists()


def test_output_directory_with_other_results_is_not_modified(job_directories, tmp_path):
    occupied = shutil.copytree(job_directories[1], tmp_path / "occupied")
    before = read_files(occupied)
    with pytest.raises(SwiptError, match="holds other results"):
        merge(job_directories[0], occupied)
    with pytest.raises(SwiptError, match="nowhere"):
        merge([job_directories[0], tmp_path / "nowhere"], occupied)
    assert read_files(occupied) == before


def test_copied_directory_counts_once(job_directories, tmp_path):
    copy = shutil.copytree(job_directories[0], tmp_path / "copy")
    assert (
        merge([job_directories[0], copy, job_directories[0]]).rows
        == load_results(job_directories[0]).rows
    )


def test_copied_run_is_not_an_independent_run(tmp_path):
    for name, policy in (("a", "random"), ("b", "round-robin"), ("copy", "random")):
        run_job(tmp_path / name, 1, {"method": {name: policy}})
    assert len(merge([tmp_path / "a", tmp_path / "b"]).methods["method"]) == 2
    with pytest.raises(SwiptError, match="not an independent run"):
        merge([tmp_path / "a", tmp_path / "copy"])
