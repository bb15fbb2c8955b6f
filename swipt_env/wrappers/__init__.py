"""Wrappers for action encodings, and for battery models, imperfect reports and other objectives."""

from swipt_env.wrappers.actions import RoleAction, ScoreAction, SequentialPicks
from swipt_env.wrappers.batteries import AmbientEnergy, SelfDischarge
from swipt_env.wrappers.goals import AgeOfInformation
from swipt_env.wrappers.reports import QuantisedCharge, StaleReports

__all__ = [
    "AgeOfInformation",
    "AmbientEnergy",
    "QuantisedCharge",
    "RoleAction",
    "ScoreAction",
    "SelfDischarge",
    "SequentialPicks",
    "StaleReports",
]
