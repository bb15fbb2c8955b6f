"""Hypothesis strategies for the fields of small scenarios, covering every option."""

import functools
import operator

from hypothesis import strategies as st

_LOGISTIC = {"harvest_saturation": 20, "harvest_steepness": 0.2, "harvest_midpoint": 15}
_WALKING = {"path_loss": "indoor-office", "carrier_frequency": 1e9, "speed": 2, "distance": 2}
_WALKING |= {"noise_power": 1e-4, "max_power": 1e3, "tx_circuit_power": 0}
_WALKING |= {"rx_circuit_power": 1e-3, "decode_c1": 0.1}


def _merge_strategies(*strategies):
    return st.tuples(*strategies).map(lambda dicts: functools.reduce(operator.or_, dicts))


traffic_fields = st.fixed_dictionaries(
    {
        "traffic": st.sampled_from(["poisson", "periodic"]),
        "bandwidth": st.sampled_from([300, 5000]),
        "packet_bits": st.sampled_from([100, 333.3]),
        "packet_interval": st.sampled_from([0.03, 0.1, 0.45]),
        "deadline": st.sampled_from([None, 0.1, 0.3, 7]),
        "buffer_bits": st.sampled_from([None, 400, 1000]),
        "solver_weights": st.sampled_from(["proportional_fair", "queue", "equal"]),
    }
)
perfect_csi_fields = _merge_strategies(
    st.fixed_dictionaries(
        {
            "n_users": st.integers(1, 9),
            "n_tx": st.integers(1, 5),
            "n_rx": st.integers(1, 3),
            "max_harvesters": st.integers(0, 3),
            "n_frames": st.sampled_from([None, 30]),
            "harvest_target": st.sampled_from([0, 3, 40]),
            "harvest_efficiency": st.sampled_from([1, 0.4]),
            "capacity_range": st.sampled_from([(1, 5), (300, 900)]),
            "initial_charge": st.sampled_from([0, 0.1, 1]),
            "on_infeasible": st.sampled_from(["outage", "relax"]),
            "battery_limit": st.sampled_from(["duty_cycle", "rate_cap"]),
            "decoder": st.sampled_from(["exponential", "linear"]),
            "rician_k": st.sampled_from([0, 3]),
            "far_distance": st.sampled_from([1, 2]),
        }
    ),
    st.sampled_from(
        [
            {},
            {"harvester": "logistic", **_LOGISTIC},
            {"harvester": "table", "harvest_curve": [(2, 1), (30, 20)]},
        ]
    ),
    st.sampled_from([{}, {"target_levels": 0.7}, {"target_levels": (0, 0.9, 2.5)}]),
    st.sampled_from([{}, {"sleep_power": 2, "rate_limit": 1.5, "noise_power": 0.3}]),
    st.sampled_from([{}, {"distance_range": (0.5, 2), "far_distance": 1}, _WALKING]),
    st.one_of(
        st.just({}), st.just({"objective": "fair", "solver_weights": "equal"}), traffic_fields
    ),
)
