"""Traits come back from a config as they went in."""

import argparse

import pytest
import toast
from hypothesis import example, given, settings
from hypothesis import strategies as st

import toast_messenger as tm
from tests import sims

AWKWARD = [
    "090",
    "2024_01",
    "1e5",
    "True",
    "None",
    "3 m",
    "(a|b)",
    "[AB].*",
    "nan",
    ".5",
    "-1",
    ".",
]


def reloaded(op, path=None):
    config = toast.config.build_config([op])
    if path is not None:
        toast.config.dump_config(str(path), config)
        config = toast.config.load_config(str(path))
    return toast.traits.create_from_config(config).operators.ml


@pytest.mark.parametrize("ending", ["toml", "yml", "json"])
def test_text_stays_text_in_a_file(ending, tmp_path):
    for text in AWKWARD:
        op = tm.MessengerMapMaker(name="ml", pattern=text, output_dir=text, cooling=[100, 10, 1])
        again = reloaded(op, tmp_path / f"config.{ending}")
        assert (again.pattern, again.output_dir, again.cooling) == (text, text, [100, 10, 1])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.text("019_.eEnaifN ()[]|*\\-+/", max_size=5))
@example("inf")
def test_any_text_stays_text(text):
    assert reloaded(tm.MessengerMapMaker(name="ml", pattern=text)).pattern == text


@pytest.mark.parametrize(
    ("line", "arguments", "trait", "value"),
    [
        ("cooling: [100, 10, 1]", [], "cooling", [100, 10, 1]),
        ("cooling: [100, 10, 1]", ["--ml.cooling", "4x2"], "cooling", "4x2"),
        ("pattern: ['090']", [], "pattern", "090"),
        ("solver: pcg", ["--ml.pattern", "['090']"], "pattern", "090"),
    ],
)
def test_a_scripts_config_and_flags(line, arguments, trait, value, tmp_path):
    path = tmp_path / "config.yml"
    path.write_text(
        f"operators:\n  ml:\n    class: toast_messenger.MessengerMapMaker\n    {line}\n"
    )
    options = ["--config", str(path), *arguments]
    config, *_ = toast.parse_config(
        argparse.ArgumentParser(), operators=[tm.MessengerMapMaker(name="ml")], opts=options
    )
    toast.config.dump_config(str(tmp_path / "log.toml"), config)
    assert getattr(toast.traits.create_from_config(config).operators.ml, trait) == value


def test_a_schedule_runs_to_its_end_unless_a_limit_is_set():
    sim = sims.ground(mode="I", seconds=30, n_pix=1)
    sim.map(cooling="16x10", iter_max=100)
    assert sim.data["ml_report"].converged and sim.data["ml_report"].iterations > 150
    with pytest.warns(RuntimeWarning, match="λ is still"):
        sim.map(cooling="16x10", iter_max=120)
