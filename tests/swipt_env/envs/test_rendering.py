import io
import sys
import types

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV_ID, collect_steps, decode_observation, make_env
from PIL import Image

import baselines
from swipt_env import Grouping
from swipt_env.envs.rendering import compute_radiation_pattern


def test_image_shows_roles_and_outages():
    def count_pixels(image, colour):
        return np.all(image == colour, axis=-1).sum()

    env = make_env(render_mode="rgb_array", harvest_target=500)
    env.reset(seed=0)
    blue = (0, 0x72, 0xB2)
    orange = (0xE6, 0x9F, 0)
    red = (0xC1, 0x27, 0x2D)
    idle, served, outage = (
        (env.step(action), env.render())[1] for action in ([30] * 8, [0, 1] + [30] * 6, range(8))
    )
    assert count_pixels(served, blue) > 3 * count_pixels(idle, blue)
    assert count_pixels(outage, orange) > 3 * count_pixels(served, orange)
    assert count_pixels(outage, red) > 0 == count_pixels(served, red)


def test_radiation_pattern_matches_received_power_under_line_of_sight():
    env = make_env("room", rician_k=1e12, n_rx=1)
    env.reset(seed=3)
    info = env.step(Grouping([0], [1, 2], [3, 2]).to_action(env.unwrapped.scenario))[4]
    positions = env.unwrapped._simulator.get_last_positions(0)[1:3]
    gains = (299792458 / 915e6 / (4 * np.pi)) ** 2 * np.abs(positions) ** -2.2
    pattern = compute_radiation_pattern(
        env.unwrapped.allocation.transmit_covariance, positions.real / np.abs(positions)
    )
    assert info["feasible"]
    assert pattern * gains == pytest.approx(info["received_power"][1:3], rel=1e-3)


def test_floor_plan_shows_each_role_at_the_user_position():
    env = make_env("room", render_mode="rgb_array", n_users=3, rician_k=1e12)
    env.reset(seed=1)
    env.step(Grouping([0], [1]).to_action(env.unwrapped.scenario))
    image = env.render()
    floor_axes = env.unwrapped._renderer.figure.axes[0]
    assert image.shape == (528, 1200, 3)
    positions = env.unwrapped._simulator.get_last_positions(0)
    positions /= env.unwrapped.scenario.distance_range[1]
    colours = []
    for x, y in (
        floor_axes.transData.transform(np.c_[positions.real, positions.imag]).round().astype(int)
    ):
        colours.append(bytes(image[528 - y, x - 6]).hex())  # beside the label
    assert colours == ["0072b2", "e69f00", "c4c4c4"]


def test_targets_are_drawn_at_their_levels_in_scenario_units():
    env = make_env("room-mobile", render_mode="rgb_array")
    env.reset(seed=0)
    action = Grouping([0], [4, 9], [2, 1]).to_action(env.unwrapped.scenario)
    obs = env.step(action)[0]
    env.step(action)
    env.render()
    figure = env.unwrapped._renderer.figure
    targets = [path.vertices[0, 1] for path in figure.axes[3].collections[-1].get_paths()]
    assert targets == pytest.approx(decode_observation(env, obs).harvest_target[[4, 9]] * [2, 1])
    assert [axes.get_ylabel() for axes in figure.axes[2:]] == ["Rate\n(bit/s)", "Received\n(W)"]
    assert figure.axes[3].get_yticklabels()[1].get_text().endswith("µ")


def test_bars_show_split_power_and_unrelaxed_target_of_other_precoders():
    env = make_env(
        "small", render_mode="rgb_array", precoder="mrt", power_split=0.5, harvest_target=99
    )
    env.reset(seed=0)
    info = env.step([0, 1, 2, 8])[-1]
    env.render()
    figure = env.unwrapped._renderer.figure
    bars, targets = (
        [path.vertices[2, 1] for path in collection.get_paths()]
        for collection in figure.axes[2].collections[-2:]
    )
    assert bars == pytest.approx(info["received_power"])
    assert (min(bars[:3]) > 0, targets) == (True, [99])
    assert figure.texts[-1].get_text() == "A target is missed"


def test_image_shows_selected_split_ratios_and_power():
    env = make_env("small", render_mode="rgb_array", split_levels=(0.2, 0.6), power_levels=(0.5, 1))
    env.reset(seed=0)
    env.step([2, 0, 8, 8, 1, 0, 0])
    env.render()
    figure = env.unwrapped._renderer.figure
    bars = [path.vertices[2, 1] for path in figure.axes[-1].collections[-1].get_paths()]
    assert bars == pytest.approx([20, 0, 60, 0, 0, 0, 0, 0])
    assert figure.texts[-2].get_text() == "Transmit power: 50%"


def test_gif_preserves_colours(run_swipt):
    assert run_swipt("watch", "--scenario", "room", "--policy", "lb-chs", "--frames", 1)[0] == 0
    env = make_env("room", render_mode="rgb_array")
    collect_steps(env, 1, policy=baselines.make("lb-chs", env))
    saved = np.array(Image.open("swipt.gif").convert("RGB"))
    assert np.all(saved == env.render(), axis=-1).mean() > 0.95


def test_queues_are_drawn_with_traffic():
    env = make_env("sensors", render_mode="rgb_array")
    queue = collect_steps(env, 30)[-1][4]["queue"]
    env.render()
    bars = env.unwrapped._renderer.figure.axes[-1].collections[1].get_paths()
    assert queue.any()
    assert [path.vertices[2, 1] for path in bars] == queue.tolist()


@pytest.mark.parametrize(
    "fields",
    [
        {"n_users": 1, "n_tx": 1, "n_rx": 1},
        {"n_users": 100, "max_harvesters": 0},
        {"distance_range": None, "distance": 3, "speed": 1},
    ],
)
def test_edge_case_rooms_render(fields):
    env = make_env("room", render_mode="rgb_array", **fields)
    env.reset(seed=0)
    first = env.render()
    env.step(Grouping([0]).to_action(env.unwrapped.scenario))
    assert not np.array_equal(env.render(), first)


@pytest.mark.parametrize("vector", [False, True])
def test_notebook_cell_has_one_image_that_updates(monkeypatch, vector):
    outputs = []
    shell = types.SimpleNamespace(kernel=object(), execution_count=1)

    def display(png, display_id):
        outputs.append([png])
        return types.SimpleNamespace(update=outputs[-1].append)

    ipython = types.SimpleNamespace(get_ipython=lambda: shell, version_info=(9, 0))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    module = types.SimpleNamespace(display=display, Image=bytes)
    monkeypatch.setitem(sys.modules, "IPython.display", module)
    env = (gym.make_vec if vector else gym.make)(ENV_ID, scenario="small", render_mode="human")
    env.reset(seed=0)
    env.step(env.action_space.sample())
    shell.execution_count = 2
    env.step(env.action_space.sample())
    assert [len(set(output)) for output in outputs] == [2, 1]
    assert Image.open(io.BytesIO(outputs[0][1])).size == (800, 448)
