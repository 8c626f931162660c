"""`python -m experiments.accelerator` must lose nothing but the part that goes wrong."""

import json
import os
import subprocess
import sys
import time

import jaxmc
from experiments.accelerator import runner
from experiments.accelerator.__main__ import STAGES
from experiments.accelerator.runner import Part, Results, Stage


def misbehaving(how):
    yield dict(name="before", passed=how != "wrong")
    if how == "crash":
        os.abort()
    time.sleep(600 * (how == "hang"))
    yield dict(name="after")


def test_a_part_that_crashes_or_hangs_loses_only_itself(tmp_path):
    part = lambda how: Part(how, "tests.test_accelerator_command:misbehaving", how)
    stages = [Stage(20, [part("crash"), part("hang")]), Stage(60, [part("wrong"), part("sound")])]
    runner.run_stages(stages, ["crash", "hang", "wrong", "sound"], 1, results := Results(tmp_path))
    assert sorted(results.failed) == ["crash", "hang", "wrong"]
    rows = list(map(json.loads, (tmp_path / "accelerator.jsonl").read_text().splitlines()))
    names = lambda how: [row["name"].split()[0] for row in rows if row["part"] == how]
    assert names("crash") == ["before", "Crashed"] and names("hang") == ["before", "Stopped"]
    assert names("sound") == ["before", "after"]


def test_the_time_limits_come_to_under_eight_minutes():
    assert sum(stage.seconds for stage in STAGES) <= 450


def test_every_public_name_that_computes_is_checked():
    source = "".join(path.read_text() for path in runner.ROOT.glob("experiments/accelerator/*.py"))
    results = {"Accepted", "Estimate", "Events", "Status", "Tuned", "WeightedSample"}
    others = {"AbstractDistribution", "AbstractSampler", "Layout", "plot"}
    assert {name for name in jaxmc.__all__ if f"jaxmc.{name}" not in source} <= results | others


def test_the_main_job_from_the_command_line(tmp_path):
    command = [
        sys.executable,
        "-m",
        "experiments.accelerator",
        "ball",
        "--out",
        tmp_path / "r.json",
    ]
    subprocess.run(command, cwd=runner.ROOT, check=True)
    machine, *rows = map(json.loads, (tmp_path / "r.json").read_text().splitlines())
    assert machine["name"] and machine["jax"]
    assert [row["passed"] for row in rows] == [True] * 4
    assert abs(rows[-1]["found"] / 2.191535e-5 - 1) < 6 * rows[-1]["rel_error"] < 0.1
