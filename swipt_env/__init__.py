"""A Gymnasium environment for user grouping in multiuser MIMO with wireless power transfer.

Importing this package registers "SwiptGrouping-v0" and, for standard RL algorithms,
"SwiptGroupingDiscrete-v0" and "SwiptGroupingContinuous-v0". Only the names in `__all__` are public.
"""

from typing import Any

import gymnasium
from gymnasium.envs.registration import WrapperSpec

from swipt_env import wrappers
from swipt_env.channels.model import ChannelModel
from swipt_env.channels.traces.loading import load_trace
from swipt_env.envs.env import SwiptGroupingEnv
from swipt_env.envs.vector_env import SwiptGroupingVectorEnv
from swipt_env.scenarios.presets import load_scenario
from swipt_env.scenarios.schema import Scenario
from swipt_env.simulation.compiled_scenario import Observation
from swipt_env.simulation.grouping import Grouping
from swipt_env.simulation.outcome import Outcome
from swipt_env.simulation.planner import Planner
from swipt_env.solver.api import Allocation, ConvergenceWarning, allocate
from swipt_env.solver.region import RatePowerRegion, rate_power_region
from swipt_env.suites.suite_2 import make_task
from swipt_env.utils.errors import SwiptError, make_missing_extra_error

__version__ = "0.5.0"
__all__ = [
    "Allocation",
    "ChannelModel",
    "ConvergenceWarning",
    "Grouping",
    "Observation",
    "Outcome",
    "Planner",
    "RatePowerRegion",
    "Scenario",
    "SwiptError",
    "SwiptGroupingEnv",
    "SwiptGroupingVectorEnv",
    "allocate",
    "load_scenario",
    "load_trace",
    "make_task",
    "parallel_env",
    "rate_power_region",
    "wrappers",
]


def parallel_env(scenario: Any = "paper", **keywords: Any) -> Any:
    """Make a PettingZoo `ParallelEnv`, in which each user is an agent that requests its role.

    Args:
        scenario: A preset's name, a file or a `Scenario`.
        **keywords: Those of `gym.make`, and `shared_reward`.

    Raises:
        SwiptError: If the `multiagent` extra is not installed.
    """
    try:
        from swipt_env.envs.parallel_env import SwiptParallelEnv
    except ModuleNotFoundError as error:
        raise make_missing_extra_error("parallel_env", "multiagent", error) from None
    return SwiptParallelEnv(scenario, **keywords)


gymnasium.register(
    "SwiptGrouping-v0",
    entry_point="swipt_env:SwiptGroupingEnv",
    vector_entry_point="swipt_env:SwiptGroupingVectorEnv",
    # No wrappers: the environment makes these checks itself, and an attribute that is assigned on a
    # wrapper would have no effect.
    order_enforce=False,
    disable_env_checker=True,
)
for _form in ("Discrete", "Continuous"):
    gymnasium.register(
        f"SwiptGrouping{_form}-v0",
        entry_point="agents.ranking.env:TrainingEnv",
        additional_wrappers=(
            WrapperSpec(f"{_form}Ranking", f"agents.ranking.wrappers:{_form}Ranking", {}),
        ),
        order_enforce=False,
        disable_env_checker=True,
    )
