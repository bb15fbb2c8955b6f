"""The sampled softmax of an update, against the softmax over all rows."""

import pytest
import torch
from helpers import make_env
from hypothesis import given
from hypothesis import strategies as st

import agents
from agents.neural.shortlist import MASKED_LOGIT, SAMPLE_COUNT, sample_shortlist

LOGITS = st.lists(st.floats(-200, 200, width=32) | st.just(MASKED_LOGIT), min_size=1, max_size=12)


@given(logits=LOGITS, seed=st.integers(0, 99))
def test_shortlist_reproduces_the_probability_and_gives_invalid_rows_none(logits, seed):
    torch.manual_seed(seed)
    logits = torch.tensor([*logits, 0.0]).expand(20, -1)  # the last row is always valid
    log_probs = logits.log_softmax(-1)
    selected = log_probs.exp().multinomial(1)
    rows, offsets = sample_shortlist(log_probs, selected)
    estimates = (logits.gather(-1, rows) + offsets).log_softmax(-1)
    assert torch.allclose(estimates[:, :1], log_probs.gather(-1, selected), atol=1e-4)
    assert not estimates.exp()[logits.gather(-1, rows) == MASKED_LOGIT].any()


def test_mean_gradient_and_entropy_of_shortlists_equal_those_of_all_rows():
    env = make_env("small", n_users=12, target_levels=(0, 1))
    policy = agents.make_ppo(env, n_envs=8, seed=0).policy
    for scorer in policy.network.scorers.values():
        scorer.direct.weight.data *= 100  # so that the distributions are far from uniform
    obs = policy.obs_to_tensor(env.reset(seed=0)[0])[0]
    batch = {key: value.expand(1500, -1) for key, value in obs.items()}
    with torch.no_grad():
        actions, _, rollout_log_prob = policy(batch, deterministic=True)
    tables = {name: torch.as_tensor(table) for name, table in rollout_log_prob.tables.items()}
    assert tables["data"].shape[2] == SAMPLE_COUNT + 2

    def compute_statistics(inputs, actions):
        policy.zero_grad()
        _, log_prob, entropy = policy.evaluate_actions(inputs, actions)
        log_prob.mean().backward()
        gradients = [
            tensor.grad.ravel() for tensor in policy.parameters() if tensor.grad is not None
        ]
        return log_prob.mean().item(), entropy.mean().item(), torch.cat(gradients)

    log_prob, entropy, gradient = compute_statistics(tables, actions)
    expected_log_prob, expected_entropy, expected_gradient = compute_statistics(obs, actions[:1])
    assert log_prob == pytest.approx(expected_log_prob, abs=1e-4)
    assert entropy == pytest.approx(expected_entropy, rel=0.01)
    assert (gradient - expected_gradient).norm() < 0.03 * expected_gradient.norm()
