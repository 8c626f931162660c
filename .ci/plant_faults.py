"""Plant faults in a copy of the package, one at a time, and check that the short suite fails.

Each names the tests to run, which saves running them all. Arguments select faults by their words.
"""

import pathlib
import shutil
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).parents[1]

# What goes wrong: the module, its text, the faulty text, and the tests.
FAULTS = {
    "pooling forgets the spread between chunks": (
        "engine/moments.py",
        "parts.variance * power * power + between * between",
        "parts.variance * power * power",
        "engine/test_moments.py",
    ),
    "points that only fill a chunk are counted": (
        "engine/job.py",
        "offset < count",
        "offset <= count",
        "estimators/test_integrate.py",
    ),
    "a stratum's weight is left out of a histogram": (
        "engine/loop.py",
        "xp.where(chunk.exists, chunk.stratum_weight, 0.0)",
        "real(chunk.exists)",
        "estimators/test_histogram.py",
    ),
    "a warp drops the sampler's density": (
        "distributions/vegas.py",
        "plus(log_ratio, numbers.log_density)",
        "log_ratio",
        "samplers/test_lattice.py",
    ),
    "the score has no baseline": (
        "engine/gradient.py",
        "if drawn.score_control is not None:",
        "if False:",
        "estimators/test_pathwise.py",
    ),
    "an edge's term is 10% too large": (
        "engine/edges.py",
        "weight = crossed.weight / (",
        "weight = 1.1 * crossed.weight / (",
        "estimators/test_edges.py",
    ),
    "a harmful NaN is excused": (
        "engine/non_finite.py",
        "_FADED = 1e-6",
        "_FADED = 1e6",
        "results/test_non_finite.py",
    ),
    "a run is not judged by its search's survey": (
        "results/verdict.py",
        "summary = shortfall.allowed_for(summary, measure)",
        "pass",
        "results/test_survey.py",
    ),
    "every device measures the first one's chunks": (
        "engine/loop.py",
        "places[:, devices.rank()]",
        "places[:, 0]",
        "engine/test_devices.py",
    ),
    "a loop's carry is followed for one turn only": (
        "_core/traces/interpreter.py",
        "            carry = widened",
        "            return widened + stacked",
        "test_interpreter.py",
    ),
    "a cache takes a changed object for the same": (
        "_core/compile.py",
        "if not call.may_change:",
        "if True:",
        "integrands/test_arguments.py",
    ),
    "a sample's weights lack the domain's volume": (
        "adaptive/weighted_sample.py",
        "(log_scale + log_abs(orientation))",
        "log_abs(orientation)",
        "adaptive/test_weighted_sample.py",
    ),
}


def failing_test(module, text, faulty, tests):
    """The first test that fails with this fault, if any does."""
    with tempfile.TemporaryDirectory() as folder:
        copy = pathlib.Path(folder)
        for part in ("jaxmc", "tests", "experiments"):
            shutil.copytree(ROOT / part, copy / part)
        shutil.copy(ROOT / "pyproject.toml", copy)
        path = copy / "jaxmc" / module
        source = path.read_text(encoding="utf-8")
        if source.count(text) != 1:
            sys.exit(f"{module} must hold {text!r} exactly once.")
        path.write_text(source.replace(text, faulty), encoding="utf-8")
        command = [sys.executable, "-m", "pytest", "--exitfirst", "--quiet", f"tests/{tests}"]
        lines = subprocess.run(
            command, cwd=copy, capture_output=True, text=True
        ).stdout.splitlines()
        failures = (line.removeprefix("FAILED ") for line in lines if line.startswith("FAILED "))
        return next((failure.partition(" - ")[0] for failure in failures), None)


if __name__ == "__main__":
    missed = 0
    for name, fault in FAULTS.items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            test = failing_test(*fault)
            print(f"{name}: {test or 'NOT CAUGHT'}", flush=True)
            missed += test is None
    sys.exit(missed > 0)
