"""The command `swipt inspect`."""

import re
import shlex
import tomllib

import numpy as np
import pytest
from matlab_files import save_mat5

# Three users at 0, -20 and -40 dB, and one with no propagation path.
H = np.multiply.outer([1, 0.1, 0.01, 0], np.exp(1j * np.arange(48).reshape(2, 4, 6) ** 2))


def test_inspect_lists_paths_and_shapes(run_swipt):
    save_mat5("h.mat", dataset=[{"user": [{"channel": h} for h in H]}], note="text")
    status, output, _ = run_swipt("inspect", "h.mat")
    assert status == 0
    assert re.search(r"dataset\{1\}\.user\{:\}\.channel +\(4, 2, 4, 6\)\s+note +text", output)


def test_inspect_reports_sizes_and_user_gains(run_swipt):
    np.save("h.npy", H)
    output = run_swipt("inspect", "h.npy", "--axes", "user,rx,tx,frame", "--scale", 1)[1]
    rows = dict(re.findall(r"^(\w[\w ]*?)  +(\S+(?: dB)?) *$", output, re.MULTILINE))
    assert rows == {
        "Channel": "Value",
        "Frames": "6",
        "Users": "4",
        "Receive antennas": "2",
        "Transmit antennas": "4",
        "Minimum user gain": "-40.0 dB",
        "Median user gain": "-20.0 dB",
        "Maximum user gain": "0.0 dB",
        "Gain spread": "40.0 dB",
        "Users whose channel is zero": "1",
    }


@pytest.mark.parametrize(
    ("file", "variable"), [("it's $my h.mat", "d{1}.user{:}.h"), ("h.npz", "1"), ("h.npz", '("\\)')]
)
def test_printed_command_reproduces_the_options(run_swipt, file, variable):
    save_mat5("it's $my h.mat", d=[{"user": [{"h": h} for h in H]}])
    np.savez("h.npz", **{"1": H, '("\\)': H})
    options = ["--variable", variable, "--users", "2,0,1", "--frames", "1:", "--noise-power", 1e-5]
    output = run_swipt("inspect", file, "--axes", "user,rx,tx,frame", *options)[1]
    command = shlex.split(output.splitlines()[-1])
    assert command[:3] == ["swipt", "benchmark", "--scenario"]
    scenario = tomllib.loads(run_swipt("scenarios", *command[3:])[1])
    expected = {"variable": variable, "users": [2, 0, 1], "frames": "1:", "noise_power": 1e-5}
    assert expected.items() <= scenario["channel"].items()


def test_single_index_selects_one_antenna(run_swipt):
    np.save("h.npy", H)
    output = run_swipt("inspect", "h.npy", "--axes", "user,rx,tx,frame", "--rx", 1)[1]
    assert re.search(r"Receive antennas +1", output)


def test_invalid_input_gives_one_error_line(run_swipt):
    np.save("h.npy", H)
    for arguments in (["none.mat"], ["."], ["h.npy", "--axes", "user,tx"], ["h.npy", "--rx", "a"]):
        status, _, errors = run_swipt("inspect", *arguments)
        assert (status, errors.count("\n")) == (2, 1)
