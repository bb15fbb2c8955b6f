"""Learned schedulers. All but `load` and the wrappers need the `train` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from agents.candidates.features import CandidateFeatures
from agents.candidates.reward import PricedReward
from agents.loading import load
from agents.neural.user_features import UserFeatures
from agents.ranking.wrappers import ContinuousRanking, DiscreteRanking
from swipt_env.utils.errors import make_missing_extra_error

if TYPE_CHECKING:
    from agents.candidates.policy import CandidatePolicy
    from agents.neural.network import Network
    from agents.neural.policy import GroupingPolicy
    from agents.neural.ppo import make_ppo
    from agents.training.trainer import train
    from agents.vec_env import SwiptVecEnv

__all__ = [
    "CandidateFeatures",
    "CandidatePolicy",
    "ContinuousRanking",
    "DiscreteRanking",
    "GroupingPolicy",
    "Network",
    "PricedReward",
    "SwiptVecEnv",
    "UserFeatures",
    "load",
    "make_ppo",
    "train",
]
_LAZY_MODULES = {  # these import torch
    "CandidatePolicy": "agents.candidates.policy",
    "GroupingPolicy": "agents.neural.policy",
    "Network": "agents.neural.network",
    "SwiptVecEnv": "agents.vec_env",
    "make_ppo": "agents.neural.ppo",
    "train": "agents.training.trainer",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(_LAZY_MODULES[name]), name)
    except ImportError as error:
        raise make_missing_extra_error("Training", "train", error) from None
