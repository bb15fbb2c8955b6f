"""The fork server imports this, so its workers start with the package and the step's kernels."""

from swipt_bench.evaluation.episode import EpisodeSpec, evaluate_episode
from swipt_bench.evaluation.policy_specs import resolve_policy
from swipt_env import load_scenario

evaluate_episode(EpisodeSpec("", "", load_scenario("small", n_frames=2), resolve_policy("random")))
