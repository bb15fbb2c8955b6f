"""The feature table: each feature's name, meaning, initial weight and training perturbation.

A candidate's score is Σ feature × weight. The weights are `context @ weight_matrix`, and training
optimises that (`CONTEXT_FEATURES`, `WEIGHTED_FEATURES`) matrix. A stored matrix is matched to this
table by name, so a feature may be added anywhere, but must keep its stored name and its meaning.

All features are dimensionless and in [-BOUND, BOUND]. Utility is that of `baselines.utility_search`
over the frame's typical rate. A name "a_x_b" is the product of a and the user's statistic b, which
`state.USER_STATS` defines.
"""

from typing import NamedTuple

import numpy as np

BOUND = 8.0


class Feature(NamedTuple):
    """An entry of the table.

    Attributes:
        initial_weight: Its weight before training.
        perturbation: How far each trial of evolution strategies moves that weight. A good value
            changes a score by a few hundredths. Each perturbed weight adds noise to the other
            gradients, so a weight that showed no gradient on the training tasks is frozen by 0.
    """

    initial_weight: float = 0.0
    perturbation: float = 0.0


# Sums over a group of data users. A row holds their change if its candidate is added or removed,
# or their difference from the first group's sums.
GROUP_SUM_FEATURES = {
    "utility": Feature(1.0),  # data value, minus energy cost, plus the average-rate bonus
    "data_value": Feature(0.0, 0.04),  # the value of the useful rate
    "energy_cost": Feature(0.0, 0.06),  # the price of the energy spent
    "cost_x_battery_deficit": Feature(),  # energy cost × how far the battery is below the mean
    "cost_x_charge": Feature(),  # energy cost × (charge − 1/2)
    "log_average_increase": Feature(),  # the increase in ln(average rate)
    "root_average_increase": Feature(),  # the increase in √(average rate)
    "squared_rate": Feature(0.0, 0.025),  # squared rates, whose sum is lowest if they are equal
    "squared_drain": Feature(0.0, 0.1),  # the squared fraction of the battery that is spent
    "beam_alignment": Feature(0.03, 0.05),  # power fraction × the beam's alignment with harvesters
    "data_x_log_value": Feature(),  # data value × ln(value of a unit of rate)
    "data_x_backlog": Feature(),  # data value × ln(1 + queued packets)
    "data_x_mean_gain": Feature(),  # data value × ln(mean channel gain over all users' mean)
    "due_bits_served": Feature(),  # served bits that would otherwise expire in this frame
}
# For selecting a data user to add or to remove, or one of several groups.
DATA_FEATURES = GROUP_SUM_FEATURES | {
    "size_change": Feature(),  # the increase in group size: 1 for a user, 0 for the null candidate
    "rate_deficit": Feature(),  # how far its log average rate is below the mean
    "harvest_utility": Feature(0.0, 0.07),  # its utility as a harvester instead
    "displaced_harvest": Feature(0.0, 0.15),  # that of a removed user, if too few can harvest
    "relative_gain": Feature(0.0, 0.035),  # ln(channel gain over its running mean)
    "peer_utility": Feature(0.0, 0.12),  # utility of users of similar weight × free slot fraction
    "equal_power_utility": Feature(),  # its utility at equal power × free slot fraction
    "steerable_utility": Feature(0.0, 0.1),  # added utility of steering energy in the null spaces
    "forecast": Feature(1.0, 0.18),  # the best harvesters' forecast utility under the group's beams
    "forecast_at_targets": Feature(0.75, 0.18),  # its increase if the beams meet the targets
    "forecast_energy_beam": Feature(0.9, 0.18),  # with levels, its increase from one energy beam
}
# For selecting the seed, which is the first user, of another group.
SEED_FEATURES = {
    "seed_utility": Feature(1.0),  # its utility at equal power
    "seed_peer_utility": Feature(1.0),  # the utility of the users of similar weight
    "seed_coverage": Feature(-0.5),  # how close its weight is to those of the earlier groups
    "seed_rate_deficit": Feature(),  # how far its average rate is below the mean
    "seed_battery_deficit": Feature(),  # how far its battery is below the mean
    "seed_alignment": Feature(0.0, 0.25),  # its beam's alignment with the top harvesters
}
# For selecting a harvester to evaluate.
HARVESTER_FEATURES = {
    "estimate": Feature(1.0),  # its estimated utility
    "estimate_x_battery_deficit": Feature(),  # estimate × how far the battery is below the mean
    "estimate_x_charge": Feature(),  # estimate × (charge − 1/2)
    "estimate_x_mean_gain": Feature(),  # estimate × ln(mean channel gain over all users' mean)
    "estimate_x_rate_deficit": Feature(),  # estimate × how far the average rate is below the mean
    "estimate_x_backlog": Feature(),  # estimate × ln(1 + queued packets)
    "current_utility": Feature(0.0, 0.18),  # its utility under the current beams
    "max_utility": Feature(),  # its utility if all the power were steered to it
    "target_shortfall": Feature(),  # max utility × power fraction to steer for its lowest target
    "increase_at_target": Feature(0.6, 0.2),  # the estimate's increase if the beams meet that
    "increase_energy_beam": Feature(0.4, 0.15),  # with levels, its increase from one energy beam
}
# Changes after an exact solve, for selecting that harvester's level; the null candidate rejects it.
# They also compare a smaller group, in the first row, with the previous group, in the null row.
LEVEL_FEATURES = {
    "exact_utility": Feature(1.0),  # the frame's utility
    "exact_data_utility": Feature(),  # the data users' part of it
    "exact_x_battery_deficit": Feature(),  # each harvester's part × its battery deficit
    "exact_x_charge": Feature(),  # each harvester's part × (charge − 1/2)
    "is_smaller_group": Feature(0.0, 0.015),  # 1 for continuing with the smaller group
    "relative_level": Feature(0.001, 0.005),  # the level over the maximum level
    "level_if_early": Feature(),  # relative level × the fraction of free harvesting slots
}
# Logarithms of factors on the terms of `energy-aware`. They are in no row, but train like weights.
CORRECTIONS = {
    "price_x_battery": Feature(0.0, 0.12),  # on a user's price, per ln(battery over the mean)
    "price_x_mean_battery": Feature(0.0, 0.15),  # on the price, per running mean of that
    "price_if_empty": Feature(0.0, 0.35),  # on the price, for a nearly empty battery
    "price_if_full": Feature(0.0, 0.4),  # on the price, for a nearly full battery
    "price_x_mean_gain": Feature(0.0, 0.08),  # on the price, per ln(relative mean channel gain)
    "value_x_log_value": Feature(0.0, 0.14),  # on a user's value of rate, per ln(that value)
    "value_if_early": Feature(0.0, 0.2),  # the same, early in the episode
    "value_x_backlog": Feature(0.0, 0.06),  # on that value, per ln(1 + queued packets)
    "bonus": Feature(0.0, 0.25),  # on the bonus for increasing a user's average rate
    "bonus_x_rate_deficit": Feature(0.0, 0.2),  # on the bonus, per unit of rate deficit
    "step_size": Feature(0.0, 0.35),  # on the price controller's step size
    "step_size_if_early": Feature(0.0, 0.6),  # the same, early in the episode
    "reserve": Feature(0.0, 0.35),  # on each battery's energy reserve
    "min_price": Feature(0.0, 0.4),  # on the minimum price, under the on-time objective
}
# Shared by all candidates. Unbounded quantities pass through tanh.
CONTEXT_FEATURES = (
    "bias",  # 1
    "price_drift",  # ln(price of energy over its initial value)
    "energy_cost_ratio",  # ln(the price of a slot's energy budget over the typical rate)
    "charge",  # the mean charge, scaled to [-1, 1]
    "battery_frames",  # ln(frames of decoding that a mean battery holds)
    "users_per_slot",  # ln(users per data slot)
    "typical_rate",  # ln(typical rate)
    "gain_spread",  # the root mean square of the users' log relative mean channel gains
    "episode_end",  # near 1 when each user has few data frames left in the episode
    "fair",  # 1 under the fair objective
    "traffic",  # 1 with traffic
    "levels",  # 1 with several levels
    "linear_decoder",  # 1 with a linear decoder
    "leakage",  # interference from imperfect CSI, over interference plus noise
    "revising",  # 1 when an earlier selection is reconsidered
)

SCORED_FEATURES = DATA_FEATURES | SEED_FEATURES | HARVESTER_FEATURES | LEVEL_FEATURES
SCORED_FEATURE_COUNT = len(SCORED_FEATURES)
CANDIDATE_COLUMNS = (*SCORED_FEATURES, "allowed")  # the last column is the action mask
WEIGHTED_FEATURES = SCORED_FEATURES | {
    f"correction.{name}": feature for name, feature in CORRECTIONS.items()
}

# Pairs of name=stored_name, for the rows and the columns of a stored weight matrix. A feature that
# is not listed is stored under its name. Release 0.2.0 stored no names and used exactly this order,
# so these lists must never be extended or reordered.
STORED_NAMES = {
    "context_names": """
    bias=one price_drift=price_drift energy_cost_ratio=energy_share charge=charge
    battery_frames=endurance users_per_slot=crowding typical_rate=rate_level gain_spread=gain_spread
    episode_end=ending fair=fair traffic=traffic levels=levels linear_decoder=linear_decoder
    leakage=uncertain revising=revising
    """,
    "feature_names": """
    utility=worth data_value=gain energy_cost=cost cost_x_battery_deficit=cost_if_scarce
    cost_x_charge=cost_if_full log_average_increase=relief root_average_increase=root_relief
    squared_rate=squared_rate squared_drain=drain beam_alignment=lighting
    data_x_log_value=gain_if_valued data_x_backlog=gain_if_backlog data_x_mean_gain=gain_if_near
    due_bits_served=rescued size_change=joins rate_deficit=waited harvest_utility=forgone
    displaced_harvest=displaces relative_gain=lucky peer_utility=company
    equal_power_utility=shared_worth steerable_utility=steering forecast=harvest
    forecast_at_targets=harvest_topped_up forecast_energy_beam=harvest_beamed

    seed_utility=seed_worth seed_peer_utility=seed_company seed_coverage=seed_explored
    seed_rate_deficit=seed_waited seed_battery_deficit=seed_scarce seed_alignment=seed_aim

    estimate=promise estimate_x_battery_deficit=promise_if_scarce estimate_x_charge=promise_if_full
    estimate_x_mean_gain=promise_if_near estimate_x_rate_deficit=promise_if_waited
    estimate_x_backlog=promise_if_backlog current_utility=as_it_is max_utility=at_most
    target_shortfall=strain increase_at_target=topped_up increase_energy_beam=beamed

    exact_utility=exact_worth exact_data_utility=exact_data exact_x_battery_deficit=exact_if_scarce
    exact_x_charge=exact_if_full is_smaller_group=smaller relative_level=height
    level_if_early=height_if_early

    correction.price_x_battery=correction.price_if_rich
    correction.price_x_mean_battery=correction.price_if_long_rich
    correction.price_if_empty=correction.price_if_empty
    correction.price_if_full=correction.price_if_full
    correction.price_x_mean_gain=correction.price_if_near
    correction.value_x_log_value=correction.value_if_valued
    correction.value_if_early=correction.value_if_early
    correction.value_x_backlog=correction.value_if_backlog
    correction.bonus=correction.bonus
    correction.bonus_x_rate_deficit=correction.bonus_if_waited
    correction.step_size=correction.pace
    correction.step_size_if_early=correction.pace_if_early
    correction.reserve=correction.reserve
    correction.min_price=correction.floor
    """,
}


def make_initial_weight_matrix() -> np.ndarray:
    """Return the untrained (context, features) matrix, whose scores approximate the utility."""
    weight_matrix = np.zeros((len(CONTEXT_FEATURES), len(WEIGHTED_FEATURES)), np.float32)
    weight_matrix[0] = [feature.initial_weight for feature in WEIGHTED_FEATURES.values()]
    return weight_matrix
