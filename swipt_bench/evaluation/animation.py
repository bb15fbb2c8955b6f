"""Saving a GIF animation of one episode."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from agents.storage import NetworkClasses
from swipt_bench.evaluation.episode import make_isolated_policy
from swipt_bench.evaluation.policy_specs import PolicySource, resolve_policy
from swipt_env import SwiptError
from swipt_env.experiment.env_factory import EnvSource, make_source_env
from swipt_env.experiment.rollout import StepRecord, run_episode
from swipt_env.utils.io import write_atomically

_PALETTE_SIZE = 48


def save_gif(
    path: Path,
    env_source: EnvSource,
    policy: PolicySource,
    seed: int,
    image_count: int,
    frame_stride: int,
    fps: float,
    network: NetworkClasses = None,
) -> None:
    """Run one episode, and write its rendering to the new file `path`.

    Args:
        image_count: The maximum number of images.
        frame_stride: The number of simulated frames per image.
        fps: Images per second.
        network: As for `benchmark`.
    """
    if path.exists():
        raise SwiptError(f"{path} exists. Choose another --out, or remove it.")
    policy_spec = resolve_policy(policy, network)
    env = make_source_env(env_source)
    env.unwrapped.render_mode = "rgb_array"
    images: list[Image.Image] = []

    def render_step(step: StepRecord) -> None:
        if step.frame_index >= len(images) * frame_stride:  # a step may span several frames
            images.append(_quantize_image(env.unwrapped.render()))

    try:
        instance = make_isolated_policy(policy_spec, env_source)
        run_episode(env, instance, seed, image_count * frame_stride, render_step)
    except SystemExit:  # its status may be 0
        raise SwiptError(f"Policy {policy!r} called sys.exit, so there is no GIF.") from None
    content = io.BytesIO()
    images[0].save(
        content, "GIF", save_all=True, append_images=images[1:], duration=1000 / fps, loop=0
    )
    write_atomically(path, content.getvalue())


def _quantize_image(pixels: Any) -> Image.Image:
    """Map (height, width, 3) RGB pixels to their most frequent colours.

    Pillow's adaptive palettes merge pale colours and flicker between images, and its mapping to a
    given palette keeps only 6 bits per channel.
    """
    packed = pixels.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)
    values, value_indexes, counts = np.unique(packed, return_inverse=True, return_counts=True)
    colours = values[:, None] >> np.array([16, 8, 0]) & 255
    palette = colours[np.argsort(-counts, kind="stable")[:_PALETTE_SIZE]]
    nearest = ((colours[:, None] - palette) ** 2).sum(axis=2).argmin(axis=1)
    image = Image.fromarray(nearest.astype(np.uint8)[value_indexes])
    image.putpalette(palette.astype(np.uint8).tobytes())
    return image
