"""`TrainConfig`: a run's settings and progress, as its checkpoint stores them."""

from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from agents.neural.ppo import PpoConfig
from agents.seeds import VALIDATION_SEEDS
from agents.storage import CHECKPOINT_FILENAME, has_finished, read_checkpoint
from swipt_env import Grouping, Scenario, SwiptGroupingEnv
from swipt_env.experiment.rollout import get_frame_limit, run_episode
from swipt_env.objectives import OBJECTIVES, REWARD_OBJECTIVE, Objective
from swipt_env.utils.io import wrap_read_errors

_RELATIVE_SCORE = REWARD_OBJECTIVE._replace(label="Score", unit="% of energy-aware's")


class TrainConfig(pydantic.BaseModel):
    """JSON data only. The defaults also fill in what an earlier checkpoint version lacks.

    Attributes:
        budget: The number of steps to reach.
        imitate: The number of initial steps of imitation learning.
        options: For "neural", all of PPO's settings and the network's keywords.
        network: The name and source digest of the user's class, or None for the built-in one.
        start_digest: Of the weights that are fine-tuned.
        scenario, other_scenarios: The fields of each training scenario.
        varied: Whether training draws randomized scenarios around them.
        tasks: For each scenario, the name of its task in suite-2, if it is one.
        functions: The descriptions of the user's environment functions.
        extra_keys: The observation keys that wrappers add.
        history: (steps, validation score) pairs.
        rewards: (steps, mean unshaped training reward since the previous pair) pairs.
        commands: One for each time that the run was started or resumed.
    """

    algorithm: str
    seed: int
    budget: int
    imitate: int = 0
    options: dict[str, Any] = {}
    network: dict[str, Any] | None = None
    start_digest: str | None = pydantic.Field(None, alias="from")
    scenario: dict[str, Any]
    other_scenarios: list[dict[str, Any]] = []
    varied: bool = False
    tasks: list[str | None] | None = None
    functions: list[dict[str, Any]] = []
    extra_keys: list[str] = []
    steps: int = 0
    history: list[tuple[int, float]] = []
    rewards: list[tuple[int, float]] = []
    commands: list[str | None] = []

    @property
    def finished(self) -> bool:
        """Whether the run was validated at the end of its budget."""
        return has_finished(dict(self))

    @property
    def objective(self) -> Objective:
        """What the validation score measures."""
        if self.varied or self.other_scenarios:
            return _RELATIVE_SCORE
        if self.functions or self.tasks:
            return REWARD_OBJECTIVE
        return OBJECTIVES[self.scenario["objective"]]

    @property
    def best_score(self) -> float:
        """The best validation score so far, which is infinitely bad before the first."""
        sign = self.objective.sign
        return sign * max((sign * score for _, score in self.history), default=-np.inf)

    @property
    def network_options(self) -> dict[str, Any]:
        """The options that are not PPO's."""
        return {k: value for k, value in self.options.items() if k not in PpoConfig.model_fields}

    def to_dict(self) -> dict[str, Any]:
        """Return the checkpoint's "progress" document."""
        return self.model_dump(by_alias=True) | {"network_options": self.network_options}


def load_config(directory: Path) -> TrainConfig:
    """Read the settings and learning curves from a checkpoint of any version and algorithm."""
    checkpoint = read_checkpoint(directory)
    # Version 1 has no digest that protects its keys.
    with wrap_read_errors(directory / CHECKPOINT_FILENAME):
        config = TrainConfig(**checkpoint["progress"])
        if checkpoint["format_version"] == 3 and config.algorithm == "neural":
            config.options = {"width": checkpoint["progress"]["width"]}
        defaults = Scenario().to_dict()  # for the fields that a later release added
        config.scenario = defaults | config.scenario
        config.other_scenarios = [defaults | fields for fields in config.other_scenarios]
        if checkpoint["format_version"] == 2 and config.objective is OBJECTIVES["on_time"]:
            factor = _compute_on_time_factor(Scenario(**config.scenario))
            config.history = [(steps, factor * score) for steps, score in config.history]
    return config


def _compute_on_time_factor(scenario: Scenario) -> float:
    """Return expected over due packets. Version 2 scored on_time against the expected ones."""
    env = SwiptGroupingEnv(scenario)
    idle_action = Grouping().to_action(scenario)
    episodes = [run_episode(env, lambda _: idle_action, seed) for seed in VALIDATION_SEEDS]
    due = np.mean([totals.packets_due for totals in episodes])
    seconds = get_frame_limit(scenario) * scenario.frame_duration
    return float(np.sum(seconds / scenario.per_user("packet_interval")) / (due or 1))
