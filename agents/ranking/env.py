"""The entry point of SwiptGroupingDiscrete-v0 and SwiptGroupingContinuous-v0."""

from typing import Any

import gymnasium as gym

from swipt_env import SwiptGroupingEnv
from swipt_env.experiment.env_factory import load_env_source
from swipt_env.utils.imports import ImportSpec


class TrainingEnv(gym.Wrapper):
    """Any scenario's environment, whose seeds give no benchmark's episode.

    `gym.make` then applies the time limit, which so counts frames, and the id's wrapper.

    Args:
        scenario: Any scenario of `swipt_bench.benchmark`: a name, a file, a `Scenario`, a task of
            suite-2, or a function that creates an environment, perhaps as "module:function".
        **keywords: Those of SwiptGrouping-v0, or of that function.
    """

    metadata = SwiptGroupingEnv.metadata

    def __init__(self, scenario: Any = "wireless-powered", **keywords: Any) -> None:
        if callable(scenario) or ImportSpec.parse(scenario) or str(scenario).startswith("suite-2/"):
            env: Any = load_env_source(scenario, **keywords).create_env()  # type: ignore[union-attr]
        else:
            env = SwiptGroupingEnv(scenario, **keywords)
        env.unwrapped.seed_offset = 2**129  # above every seed that a benchmark accepts
        super().__init__(env)

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """The id's spec, without the scenario's wrappers, which its keywords recreate."""
        return self.unwrapped.spec
