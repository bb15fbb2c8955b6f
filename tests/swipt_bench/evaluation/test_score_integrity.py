"""Scores exclude leaked channels and duplicate runs, and are labelled and explained."""

import contextlib
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import REPO_ROOT

from agents.storage import find_policy, save_policy
from swipt_bench import benchmark, suite
from swipt_bench.cli.arguments import parse_policies
from swipt_bench.evaluation.policy_specs import resolve_runs, split_label
from swipt_env import Grouping, SwiptError

pytestmark = pytest.mark.usefixtures("reduce_report_cost")


def test_policy_environment_does_not_reveal_the_scored_channels():
    policy_values = []
    scored_channels = []

    class PeekingPolicy:
        def __init__(self, env):
            self.env = env

        def reset(self, seed):
            policy_values.extend(
                [seed, *(self.env.reset(seed=seed)[0]["channel"] for _ in range(2))]
            )

        def __call__(self, obs):
            scored_channels.append(obs["channel"])
            return Grouping([], []).to_action(self.env.unwrapped.scenario)

    benchmark("small", PeekingPolicy, [7], overrides={"n_frames": 1}, workers=1)
    assert policy_values[0] == 7
    assert np.array_equal(policy_values[1], policy_values[2])
    assert not np.any(policy_values[1] == scored_channels[0])


def test_copies_of_one_run_are_rejected(tmp_path):
    for name in "ab":
        shutil.copytree(REPO_ROOT / "tests/stored/release-0.2.0/pointer", tmp_path / name)
    with pytest.raises(SwiptError, match=r"a and .*b are identical"):
        suite({"method": [tmp_path / "a", tmp_path / "b"]})


def test_unfinished_runs_and_runs_from_one_seed_are_rejected(tmp_path):
    built_in = find_policy("learned-paper")
    description = json.loads((built_in.directory / "policy.json").read_text())
    for name, seed, finished in (("a", 0, True), ("b", 0, True), ("c", 1, False), ("d", 1, True)):
        (tmp_path / name).mkdir()
        weights = {key: array * ord(name) for key, array in built_in.weights.items()}
        fields = {key: description[key] for key in ("algorithm", "scenario")}
        save_policy(tmp_path / name, weights, fields | {"seed": seed, "finished": finished})
    for names, message in (("ab", "same seed"), ("ac", "has not finished"), ("c", "not finished")):
        with pytest.raises(SwiptError, match=message):
            suite({"method": [tmp_path / name for name in names]})
    _, runs = resolve_runs({"method": [tmp_path / "a", tmp_path / "d"]})
    assert len(runs["method"]) == 2


@pytest.mark.parametrize(
    "label", ["V=1", "Proposed (V=1, a=b)", "Ours: V=2", "sus: tuned", "A:v2", "#1 = 'x'", "sus"]
)
def test_label_may_be_any_text(label, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lr=0.1/a,b").mkdir(parents=True)
    Path("s.json").touch()
    policies = ["sus", "lb-chs:level=2,admit=all", "rule:Rule:V=2", "lr=0.1", "lr=0.1:lookahead=4"]
    for source in [*policies, "small", "suite-2/age", "s.json#room, n_tx=4"]:
        assert split_label(source) == (source, source)
        assert split_label(f"{label}={source}") == (label, source)
    for pattern in ("lr=0.1/*", "lr=0.1/a,b"):
        assert parse_policies([], [f"{label}={pattern}"]) == {label: ["lr=0.1/a,b"]}


@pytest.mark.parametrize("encoding", ["cp936", "ascii"])
def test_table_prints_in_a_limited_encoding(run_swipt, encoding):
    options = "--scenario room --set n_frames=5 --policy random --seeds 2 --workers 1"
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as log:
        assert run_swipt("benchmark", *options.split())[0] == 0
    log.flush()
    assert b"(uW)" in log.buffer.getvalue()


@pytest.mark.parametrize("remedy", [{}, {"rate_limit": 5}, {"decoder": "linear"}])
def test_decoding_cost_note_appears_and_its_advice_works(remedy):
    fields = {"n_users": 1, "n_tx": 32, "n_rx": 4, "max_harvesters": 0, "n_frames": 60}
    results = benchmark("calibrated", "round-robin", 1, overrides=fields | remedy, workers=1)
    notes = " ".join(results.settings["notes"].get("calibrated", []))
    assert (results.rows[0]["sum_rate"] < 1) == ("Decoding costs more" in notes) == (not remedy)
