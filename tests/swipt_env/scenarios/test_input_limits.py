"""Oversized and deeply nested input is rejected with a short error."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import agents
from swipt_bench import load_results
from swipt_bench.cli.overrides import parse_overrides
from swipt_env import Scenario, SwiptError, load_scenario
from swipt_env.utils.io import parse_with_limits

OVERSIZED_VALUES = {
    "very deep": "[" * 5000 + "]" * 5000,
    "deep": "[" * 200 + "]" * 200,
    "very long number": "9" * 5000,
    "long number": "9" * 400,
    "hexadecimal": "0x" + "f" * 5000,
    "long list": "[" + "1, " * 2000 + "-1]",
    "long text": '"' + "x" * 50_000 + '"',
    "long key": "{" + "a." * 50_000 + "a = 1}",
}


def get_error_message(function, *arguments):
    with pytest.raises(SwiptError) as error:
        function(*arguments)
    assert len(str(error.value)) <= 800
    return str(error.value)


@pytest.mark.parametrize("kind", OVERSIZED_VALUES)
def test_oversized_value_is_rejected_in_files_and_overrides(tmp_path, kind):
    value = OVERSIZED_VALUES[kind]
    for field in ("n_users", "n_rx", "max_power", "decoder", "channel", "extends"):
        for name, text in (("a.toml", f"{field} = {value}"), ("a.json", f'{{"{field}": {value}}}')):
            (tmp_path / name).write_text(text)
            assert name in get_error_message(load_scenario, tmp_path / name)
        get_error_message(
            lambda override: Scenario(**parse_overrides([override])), f"{field}={value}"
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" + "a." * 100_000 + "a]", "nested past"),
        ("".join(f"k{n} = 1\n" for n in range(2000)), "Unknown scenario field"),
        ("k" * 100_000 + " = 1", "Unknown scenario field"),
        ("#" * 2**22, "limit of 2,097,152"),
        ("#" * 2**25, "limit of 16 MiB"),
    ],
    ids=["table", "keys", "key", "large", "larger"],
)
def test_oversized_file_is_rejected(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    assert message in get_error_message(load_scenario, tmp_path / "a.toml")


@pytest.mark.parametrize("kind", ["very deep", "deep", "very long number"])
def test_stored_files_have_the_same_limits(tmp_path, kind):
    for name in ("settings.json", "policy.json"):
        (tmp_path / name).write_text(f'{{"format_version": {OVERSIZED_VALUES[kind]}}}')
    assert "past the limit" in get_error_message(load_results, tmp_path)
    assert "past the limit" in get_error_message(agents.load, tmp_path, Scenario())


@given(st.lists(st.booleans(), min_size=10, max_size=22))
def test_nesting_limit_is_sixteen_levels(levels):
    value = 1
    for is_list in levels:
        value = [0, value] if is_list else {"a": value}
    if len(levels) <= 16:
        assert parse_with_limits("x", json.loads, json.dumps(value)) == value
    else:
        assert "nested past" in get_error_message(
            parse_with_limits, "x", json.loads, json.dumps(value)
        )
