"""What a compiled program would cost, as its text shows. These are estimates, and no timings."""

import functools
import math
import re
from typing import NamedTuple

FREE = {
    "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "partition-id",
    "copy-done",
}  # fmt: skip
COLLECTIVE = re.compile(r"(all-\w+|collective-\w+|reduce-scatter)(-to-all)?(-start)?")
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*)")


class Cost(NamedTuple):
    """Totals for one run. A loop counts as often as it turns, and a branch as its costliest."""

    launches: float = 0
    traffic: float = 0  # bytes that kernels read and write, without padding
    cycles: float = 0  # the TPU compiler's own estimate. It gives none for a gather or a scatter
    looked_up: float = 0  # numbers that a TPU gathers or scatters
    exchanged: float = 0  # numbers that a device sends to the others
    open_loops: int = 0  # whose count is known only at run time. Each is counted once
    branches_in_loops: int = 0  # at each of which a GPU waits for the host


def arrays_in(shape):
    """The count of numbers and the bytes of each, for every array in an HLO shape."""
    found = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    size = lambda dims: math.prod(map(int, filter(None, dims.split(","))))
    return [(size(dims), int(bits or 8) / 8) for bits, dims in found]


def cost_of(compiled):
    bodies, shapes = {}, {}
    for line in compiled.as_text().splitlines():
        if head := re.match(r"(ENTRY )?%([\w.\-]+) \(", line):
            body = bodies.setdefault("ENTRY" if head[1] else head[2], [])
        elif parts := INSTRUCTION.match(line):
            body.append(parts.groups())
            shapes[parts[1]] = parts[2]

    def turns(rest):
        if known := re.search(r'known_trip_count":\{"n":"(\d+)"', rest):
            return int(known[1])
        test = bodies[re.search(r"condition=%([\w.\-]+)", rest)[1]]
        limits = [t for _, shape, op, t in test if op == "constant" and shape.startswith("s32[]")]
        is_plain = len(limits) == 1 and sum(op not in FREE for _, _, op, _ in test) == 1
        return int(limits[0].split(")")[0]) if is_plain else None

    def of_instruction(shape, op, rest, in_loop):
        if op == "while":
            count, each = turns(rest), total(re.search(r"body=%([\w.\-]+)", rest)[1], True)
            repeated = Cost(*(value * (count or 1) for value in each))
            return repeated._replace(open_loops=each.open_loops + (count is None))
        if op in ("conditional", "call"):
            called = " ".join(re.findall(r"(?:computations?|to_apply)=(\{[^}]*\}|%[\w.\-]+)", rest))
            branches = (total(name, in_loop) for name in re.findall(r"%([\w.\-]+)", called))
            worst = max(branches, key=lambda cost: cost.traffic)
            waits = in_loop and op == "conditional"
            return worst._replace(branches_in_loops=worst.branches_in_loops + waits)
        operands = re.findall(r"%([\w.\-]+)", rest.split(")")[0])
        read = [array for name in operands for array in arrays_in(shapes.get(name, ""))]
        touched, cycles = arrays_in(shape) + read, re.search(r'"estimated_cycles":"(\d+)"', rest)
        is_custom = "kind=kCustom" in rest and not cycles
        looks_up = is_custom and re.search(r'op_name="[^"]*(gather|scatter)', rest)
        return Cost(
            launches=1,
            traffic=sum(count * width for count, width in touched),
            cycles=int(cycles[1]) if cycles else 0,
            looked_up=max(count for count, _ in touched) if looks_up else 0,
            exchanged=sum(count for count, _ in read) if COLLECTIVE.fullmatch(op) else 0,
        )

    @functools.cache
    def total(name, in_loop):
        costs = [of_instruction(*row[1:], in_loop) for row in bodies[name] if row[2] not in FREE]
        return Cost(*map(sum, zip(Cost(), *costs, strict=True)))

    return total("ENTRY", False)
