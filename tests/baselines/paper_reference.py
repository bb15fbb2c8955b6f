"""A direct, unoptimised transcription of the paper's algorithm tables."""

import numpy as np

from swipt_env import Grouping, Planner, allocate


def partition_users(charge, alpha):
    users = sorted(range(len(charge)), key=lambda k: charge[k])
    count = len(users) // 2
    if alpha >= charge[users[count - 1]]:
        nearest = min(users, key=lambda k: abs(charge[k] - alpha))
        count = sum(charge[k] <= charge[nearest] for k in users)
    return sorted(users[count:]), sorted(users[:count])


class ReferenceFrame:
    def __init__(self, state, scenario, admit="all", level=1):
        self.state = state
        self.scenario = scenario
        self.admit = admit
        self.levels = [scenario.target_levels.index(level)] if scenario.target_levels else []
        self.targets = level * state.harvest_target / scenario.noise_power
        decoder_fractions = 1 - scenario.per_user("power_split")
        self.decoder_channels = state.channel * decoder_fractions[:, None, None] ** 0.5

    def solve_precoders(self, data_users, harvesters):
        """Return the weighted sum rate, or -inf if infeasible, and the transmit covariance."""
        weights = self.state.weights[data_users]
        result = allocate(
            self.decoder_channels[data_users],
            self.state.channel[harvesters],
            self.scenario.power / self.scenario.noise_power,
            self.targets[harvesters],
            weights,
        )
        return weights @ result.rates if result.feasible else -np.inf, result.transmit_covariance

    def rank_by_margin(self, candidates, covariance, count):
        def compute_margin(k):
            channel = self.state.channel[k]
            return np.trace(channel @ covariance @ channel.conj().T).real - self.targets[k]

        ranked = sorted(candidates, key=compute_margin, reverse=True)[:count]
        return [k for k in ranked if self.admit != "margin" or compute_margin(k) >= 0]

    def is_feasible_for_solver(self, data_users, harvesters):
        return self.solve_precoders(data_users, harvesters)[0] > -np.inf

    def is_feasible_for_planner(self, data_users, harvesters):
        grouping = Grouping(data_users, harvesters, self.levels * len(harvesters))
        return Planner(self.scenario).evaluate(self.state, [grouping]).feasible[0]

    def admit_harvesters(self, data_users, harvesters, additions, is_feasible):
        """Return `harvesters` and the longest admissible prefix of `additions`."""
        prefixes = [harvesters + additions[:count] for count in range(len(additions), -1, -1)]
        return next(p for p in prefixes if self.admit == "all" or is_feasible(data_users, p))

    def select_grouping(self, name, data_candidates, harvest_candidates):
        if data_candidates:
            run_search = {"dhs": self.run_dhs, "chs": self.run_chs}[name]
            data_users, ranked = run_search(data_candidates, harvest_candidates)
        else:
            data_users = []
            norms = np.linalg.norm(self.state.channel, axis=(1, 2))
            ranked = sorted(harvest_candidates, key=lambda k: -norms[k])
        harvesters = self.admit_harvesters(
            data_users, [], ranked[: self.scenario.max_harvesters], self.is_feasible_for_planner
        )
        return Grouping(data_users, harvesters, self.levels * len(harvesters))

    def find_best_addition(self, data_users, harvesters, candidates):
        rates = {
            k: self.solve_precoders([*data_users, k], harvesters)[0]
            for k in candidates
            if k not in data_users
        }
        return max(rates.items(), key=lambda item: item[1])

    def run_dhs(self, data_candidates, harvest_candidates):
        data_users = []
        best_rate = -np.inf
        for _ in range(min(self.scenario.max_info_users, len(data_candidates))):
            user, rate = self.find_best_addition(data_users, [], data_candidates)
            if rate < best_rate:
                break
            data_users.append(user)
            best_rate = rate
        covariance = self.solve_precoders(data_users, [])[1]
        slot_count = self.scenario.max_harvesters
        return data_users, self.rank_by_margin(harvest_candidates, covariance, slot_count)

    def run_chs(self, data_candidates, harvest_candidates):
        data_users = []
        harvesters = []
        best_rate = 0

        def extend_harvesters(count):
            remaining = [k for k in harvest_candidates if k not in harvesters]
            ranked = self.rank_by_margin(remaining, covariance, count)
            return self.admit_harvesters(
                data_users, harvesters, ranked, self.is_feasible_for_solver
            )

        slot_count = self.scenario.max_harvesters
        rounds = np.array_split(range(slot_count), self.scenario.max_info_users)
        for slots in rounds[: len(data_candidates)]:
            user, rate = self.find_best_addition(data_users, harvesters, data_candidates)
            if rate < best_rate:
                break
            data_users.append(user)
            best_rate = rate
            covariance = self.solve_precoders(data_users, harvesters)[1]
            harvesters = extend_harvesters(len(slots))
        if self.scenario.chs_harvesters == "all_slots" and data_users:
            harvesters = extend_harvesters(slot_count - len(harvesters))
        return data_users, harvesters
