"""The torch device of training."""

import pytest
import torch
from helpers import collect_steps, make_env

import agents
from agents.storage import read_checkpoint
from swipt_env import SwiptError, load_scenario

SCENARIO = load_scenario("small", n_frames=3)
OPTIONS = {"n_envs": 4, "n_steps": 8, "batch_size": 32}


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "meta", None])
def test_unavailable_device_is_rejected_before_training(tmp_path, device):
    with pytest.raises(SwiptError, match=f"device={device!r} is not available: ."):
        agents.make_ppo(SCENARIO, device=device)
    with pytest.raises(SwiptError, match=f"device={device!r} is not available: ."):
        agents.train(tmp_path / "run", SCENARIO, device=device)
    assert not (tmp_path / "run").exists()


def test_command_rejects_a_device_that_cannot_take_effect(run_swipt):
    assert "device='cuda:99' is not available" in run_swipt("train", "--device=cuda:99")[2]
    assert "Only 'neural'" in run_swipt("train", "--device=auto", "--algorithm=candidates")[2]


def test_run_trains_on_its_device_and_resumes_on_another(tmp_path, monkeypatch):
    models = []
    monkeypatch.setattr(
        "agents.training.ppo.make_ppo",
        lambda *args, **kwargs: models.append(agents.make_ppo(*args, **kwargs)) or models[-1],
    )
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu", 0)
    agents.train(tmp_path, SCENARIO, steps=64, imitate=32, options=OPTIONS, device=device)
    assert "device" not in str(read_checkpoint(tmp_path)["progress"])
    assert agents.train(tmp_path, steps=96, resume=True).steps == 96
    assert [model.device for model in models] == [device, torch.device("cpu")]
    env = make_env(SCENARIO)
    assert len(collect_steps(env, 3, 0, agents.load(tmp_path, env))) == 3
