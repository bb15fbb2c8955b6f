"""`load_trace`'s arguments, and the replay, sharing and pickling of traces."""

import copy
import gc
import os
import pickle
import tracemalloc
import zipfile

import gymnasium as gym
import h5py
import numpy as np
import pint
import pytest
from helpers import ENV_ID, collect_steps, decode_observation, make_env, sample_complex_normal
from matlab_files import save_mat5, save_mat73

from swipt_env import SwiptError, load_scenario, load_trace
from swipt_env.channels.traces.trace import Replay

H = sample_complex_normal(np.random.default_rng(0), 6, 5, 2, 4)
AXES = "frame,user,rx,tx"


def save_hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


WRITERS = {
    "h.npy": lambda path, H: np.save(path, H),
    "h.npz": np.savez,
    "v5.mat": save_mat5,
    "v73.mat": save_mat73,
    "h.h5": save_hdf5,
}


def save_file(tmp_path, name="h.npy", **variables):
    WRITERS[name](tmp_path / name, **(variables or {"H": H}))
    return tmp_path / name


def assert_close(trace, expected):
    assert trace.shape == expected.shape
    np.testing.assert_allclose(trace, expected, rtol=1e-6)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_loads_in_any_axis_order_and_letter_case(tmp_path, name):
    path = save_file(tmp_path, name, H=1e-7 * H.transpose(1, 2, 3, 0))
    assert_close(load_trace(path, "user, rx, tx, frame"), H / np.sqrt(np.mean(abs(H) ** 2)))
    assert_close(load_trace(path, "user,rx,tx,frame", noise_power=1e-14), H)
    upper_case_path = path.rename(path.with_name(name.upper()))
    assert_close(load_trace(upper_case_path, "User,RX,TX,Frame", scale=1e7), H)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept_fraction", [0, 0.1, 0.7])
def test_truncated_file_raises_with_its_name(tmp_path, name, kept_fraction):
    path = save_file(tmp_path, name)
    path.write_bytes(path.read_bytes()[: int(kept_fraction * path.stat().st_size)])
    with pytest.raises(SwiptError, match=name):
        load_trace(path, AXES)


def test_omitted_axes_have_length_one(tmp_path):
    path = save_file(tmp_path, H=H[0, :, 0].T)
    assert_close(load_trace(path, "tx,user", scale=1), H[:1, :, :1])


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_cell_index_and_dropped_trailing_axes(tmp_path, name):
    path = save_file(tmp_path, name, H=[H[0, :, 0], H[1, :3, 0]])
    assert_close(load_trace(path, "user,tx,frame", cell=1, scale=1), H[1:2, :3, :1])
    with pytest.raises(SwiptError, match=r"\(5, 4\), but element 2 is \(3, 4\).*cell="):
        load_trace(path, "user,tx")


def test_separate_real_and_imaginary_parts(tmp_path):
    path = save_file(tmp_path, "h.h5", H_r=H.real, H_i=H.imag, both=np.stack([H.real, H.imag], 1))
    assert_close(load_trace(path, AXES, "H_r", imag="H_i", scale=1), H)
    assert_close(load_trace(path, "frame,part,user,rx,tx", "both", scale=1), H)


def test_subcarrier_user_and_antenna_selection(tmp_path):
    path = save_file(tmp_path, H=np.stack([0 * H, H], -1)[None])
    selection = {"subcarrier": 1, "users": [4, 0], "rx": 1, "tx": slice(0, 2), "frames": "2:"}
    trace = load_trace(path, f"_,{AXES},subcarrier", scale=1, **selection)
    assert_close(trace, H[2:, [4, 0], 1:, :2])


def test_frame_splits_share_one_scale(tmp_path):
    path = save_file(tmp_path)
    parts = [load_trace(path, AXES, frames=frames) for frames in (":4", "4:")]
    assert_close(np.concatenate(parts), np.asarray(load_trace(path, AXES)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"axes": AXES}, r"variable=\. It contains: a \(6, 5, 2, 4\), nan \(6, 5, 2, 4\)"),
        ({"axes": AXES, "variable": "H"}, "no variable 'H'. It contains: a"),
        ({"variable": "a"}, r"name each axis of the shape \(6, 5, 2, 4\)"),
        ({"axes": "frame,user,tx", "variable": "a"}, "got 'frame,user,tx'"),
        ({"axes": "frame,users,rx,tx", "variable": "a"}, "Did you mean 'user'"),
        ({"axes": "frame,user,tx,tx", "variable": "a"}, "twice"),
        ({"axes": "subcarrier,user,rx,tx", "variable": "a"}, "select one with subcarrier="),
        ({"axes": AXES, "variable": "a", "users": [5]}, "users must be .*-5.*4"),
        ({"axes": AXES, "variable": "a", "frames": "0:9"}, "within '0:6'"),
        ({"axes": AXES, "variable": "a", "cell": 1}, "no 'cell' axis"),
        ({"axes": AXES, "variable": "nan"}, "NaN or infinity at frame 0, user 3"),
    ],
)
def test_ambiguous_or_invalid_arguments_raise(tmp_path, arguments, message):
    with_nan = H * np.array([1, 1, 1, np.nan, 1])[:, None, None]
    with pytest.raises(SwiptError, match=message):
        load_trace(save_file(tmp_path, "h.npz", a=H, nan=with_nan), **arguments)


class MakesDirectoryOnUnpickle:
    def __init__(self, directory):
        self.directory = str(directory)

    def __reduce__(self):
        return os.mkdir, (self.directory,)


def test_pickles_are_never_loaded(tmp_path):
    payload = np.array([MakesDirectoryOnUnpickle(tmp_path / "ran")], object)
    (tmp_path / "raw.npy").write_bytes(pickle.dumps(payload))
    for path in (
        save_file(tmp_path, H=payload),
        save_file(tmp_path, "h.npz", H=payload),
        tmp_path / "raw.npy",
    ):
        with pytest.raises(SwiptError, match=r"object values|not in the format"):
            load_trace(path, AXES)
    assert not (tmp_path / "ran").exists()


def test_oversized_hdf5_dataset_is_rejected_before_reading(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", (10**7, 1000, 4, 64), "c8", chunks=True)
    with pytest.raises(SwiptError, match=r"entries.* limit"):
        load_trace(tmp_path / "h.h5", AXES)


def test_seed_selects_the_first_frame_and_replay_wraps(tmp_path):
    trace = load_trace(save_file(tmp_path), AXES, scale=1e-5)
    env = gym.make(ENV_ID, channel=trace)
    starts = set()
    assert env.unwrapped.scenario.channel_shape == (5, 2, 4)
    for seed in range(8):
        observed = np.array(
            [decode_observation(env, step[0]).channel for step in collect_steps(env, 70, seed)]
        )
        start = int(np.argmin(abs(trace - observed[0]).sum(axis=(1, 2, 3))))
        starts.add(start)
        assert np.array_equal(observed, trace[(start + np.arange(70)) % 6])
    assert len(starts) > 2
    assert 0.5 < env.reset()[0]["channel"].std() < 1.1
    with pytest.raises(SwiptError, match=r"is \(9, 2, 4\), but the trace has \(5, 2, 4\)"):
        make_env(channel=trace, n_users=9)
    with pytest.raises(SwiptError, match="NaN or infinity at frame 0"):
        make_env(channel=H * np.nan)


def test_vector_environments_share_a_large_trace(tmp_path):
    large_array = np.tile(H.astype(np.complex64), (20_000, 1, 1, 1))
    trace = load_trace(save_file(tmp_path, H=large_array), AXES)
    collect_steps(make_env(channel=trace), 1)
    tracemalloc.start()
    envs = [gym.make_vec(ENV_ID, 4, mode, channel=trace) for mode in (None, "sync")]
    first_channels = [env.reset(seed=0)[0]["channel"] for env in envs]
    pickled = pickle.dumps(copy.deepcopy(envs[1].envs[0].spec.kwargs))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(*first_channels)
    assert peak < large_array.nbytes / 4
    assert len(pickled) < 2000
    last_frame = np.array(trace[-1])
    del trace, envs
    gc.collect()
    assert np.array_equal(pickle.loads(pickled)["channel"][-1], last_frame)


def test_cache_detects_a_rewrite_with_equal_timestamps(tmp_path, monkeypatch):
    path = save_file(tmp_path)
    first = load_trace(path, AXES, scale=1)
    status = path.stat()
    save_file(tmp_path, H=2 * H)
    monkeypatch.setattr(type(path), "stat", lambda *_, **__: status)
    assert_close(load_trace(path, AXES, scale=1), 2 * first)


def test_symbol_selection_in_an_uplink_layout(tmp_path):
    uplink = np.multiply.outer(H.transpose(0, 3, 1, 2)[:, None], [[1, 2], [3, 4], [5, 6]])
    axes = "frame,_,tx,user,rx,symbol,subcarrier"
    assert_close(
        load_trace(save_file(tmp_path, H=uplink), axes, symbol=2, subcarrier=0, scale=1), 5 * H
    )


def test_only_selected_entries_must_be_finite(tmp_path):
    with_infinity = H.copy()
    with_infinity[4, 3, 0, 0] = np.inf
    path = save_file(tmp_path, H=with_infinity)
    finite = np.delete(H, 4, 0)
    assert_close(load_trace(path, AXES, frames=":2"), H[:2] / np.sqrt(np.mean(abs(finite) ** 2)))
    assert_close(load_trace(path, AXES, users=":3", scale=1), H[:, :3])
    with pytest.raises(SwiptError, match=r"h\.npy: .* at frame 4, user 3, counted from 0"):
        load_trace(path, AXES, frames="3:", users=[3, 0])
    summary = load_trace(path, AXES, frames=[5], scale=1).summary
    assert summary[:2] == pytest.approx((np.sqrt(np.mean(abs(finite) ** 2)), abs(finite).max()))


@pytest.mark.parametrize("repeats", [1, 18_000])
def test_splits_have_the_observation_space_of_the_whole_file(tmp_path, repeats):
    values = np.repeat(
        np.complex64(H * np.array([9, 9, 9, 1, 1, 1])[:, None, None, None]), repeats, 0
    )
    path = save_file(tmp_path, H=values)
    half = 3 * repeats
    whole, train, test = (
        load_trace(path, AXES, frames=frames) for frames in (None, f":{half}", f"{half}:")
    )
    for split in (train, test, pickle.loads(pickle.dumps(test))):
        assert split.summary[:2] == whole.summary[:2]
        assert (
            make_env(channel=split).observation_space == make_env(channel=whole).observation_space
        )

    # A copy has the same values and digest, but its scale depends only on the copied frames.
    copy_env = make_env(channel=np.array(test))
    split_env = make_env(channel=test)
    summary = copy_env.unwrapped.scenario.channel.summary
    assert summary.digest == test.summary.digest
    assert summary.peak == abs(test).max()
    assert np.array_equal(
        copy_env.reset(seed=0)[0]["channel"], 8 * split_env.reset(seed=0)[0]["channel"]
    )
    assert copy_env.unwrapped.scenario != split_env.unwrapped.scenario


@pytest.mark.parametrize(
    "arguments",
    [
        {"frames": range(10**30)},
        {"frames": [[0] * 10**5]},
        {"users": []},
        {"scale": 1e-30},
        {"users": "9" * 10**5},
        {"variable": "H" + "{1}" * 10**5},
        {"axes": "_," * 10**5 + AXES},
        {"axes": "x" * 10**5},
    ],
)
def test_out_of_range_arguments_raise_a_short_error(tmp_path, arguments):
    with pytest.raises(SwiptError) as error:
        load_trace(save_file(tmp_path), **{"axes": AXES} | arguments)
    assert len(str(error.value)) <= 800


def test_null_character_in_the_path_raises():
    with pytest.raises(SwiptError, match="no such file"):
        load_trace("a\0.npy", "user,tx")


def test_paths_are_summed_without_integer_overflow(tmp_path):
    taps = np.random.default_rng(0).integers(90, 127, (3, 5, 2, 4, 2), dtype=np.int8)
    trace = load_trace(save_file(tmp_path, H=taps), "user,path,cell,tx,part", cell=1, scale=1)
    assert np.array_equal(trace[0, :, 0], taps[:, :, 1].astype(int).sum(1) @ [1, 1j])


def test_oversized_npz_member_is_rejected_before_reading(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive, archive.open("H.npy", "w") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**7, 1000, 4, 64)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(SwiptError, match=r"entries.* limit"):
        load_trace(tmp_path / "h.npz", AXES)


def test_masked_channel_entry_raises():
    masked = np.ma.masked_array(H)
    assert_close(Replay(masked).trace, H)
    masked[2, 1] = np.ma.masked
    with pytest.raises(SwiptError, match=r"channel has a masked .* \[2, 1, 0, 0\]"):
        make_env(channel=masked)


def test_equal_arrays_share_one_copy_that_later_writes_do_not_change():
    values = H.astype(np.complex64)
    first = Replay(values)
    assert np.shares_memory(first.trace, Replay(H).trace)
    values[:] = 0
    assert_close(first.trace, H)


def test_channel_quantity_must_be_dimensionless():
    assert_close(Replay(pint.Quantity(100 * H, "percent")).trace, H)
    with pytest.raises(SwiptError, match="channel"):
        make_env(channel=pint.Quantity(H, "mW"))


@pytest.mark.parametrize("cause", ["no such file", "has changed"])
def test_pickle_of_an_unavailable_trace_loads_and_raises_on_use(tmp_path, monkeypatch, cause):
    monkeypatch.setattr("swipt_env.channels.traces.trace._MAX_IN_MEMORY_BYTES", 0)
    path = save_file(tmp_path)
    scenario = load_scenario("calibrated", channel=load_trace(path, AXES))
    expected = scenario.to_dict()
    content = pickle.dumps(scenario)
    del scenario
    gc.collect()
    path.unlink()
    if cause == "has changed":
        save_file(tmp_path, H=H[::-1])
    restored = pickle.loads(pickle.dumps(pickle.loads(content)))
    assert restored.to_dict() == expected
    with pytest.raises(SwiptError, match=rf"h\.npy: .*{cause}"):
        collect_steps(make_env(restored), 1)
