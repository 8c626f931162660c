from collections.abc import Callable
from typing import Any

from .._core.arrays import to_host
from .._core.compile import kernel
from .._core.traces.traced import Result
from ..problem.problem import Problem


def run_stage(stage: Callable[..., Result], problem: Problem, *inputs: Any) -> Result:
    """Run a stage of many short rounds. An accelerator compiles it whole, to be waited for once."""
    if problem.devices.on_cpu or problem.opaque:
        return stage(problem, *inputs)
    return to_host(kernel(stage, problem, *inputs, mesh=problem.devices.mesh))
