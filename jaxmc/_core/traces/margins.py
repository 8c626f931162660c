"""Reading from a trace what must be true for a function not to vanish, and how far off that is.

A comparison of numbers that move with the point is a condition. Its margin is the difference of
its two sides, signed to be negative where it is met. The caller puts a price on each margin, and
gets the cost of the cheapest way to make the function count: `&` adds costs, `|` takes the least,
and "at least k" adds the k least. That is the branch distance of search-based testing (Tracey,
Clark, Mander and McDermid, 1998). The conditions of one way are a cut set of the fault tree.

The reading goes backward from the output, so it meets only comparisons that bear on it. It guides a
search and never enters an estimate, so what it cannot read costs efficiency alone.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..numerics import real, tiny
from .jaxprs import MOVES, apply
from .origins import Node, origins

Cost = Any  # an array that broadcasts against a value, or one of these two, known at trace time
_MET, _NEVER = 0.0, math.inf
Price = Callable[[Float[Array, " some"], slice], Float[Array, " some"]]

_DEEPEST = 60  # nested operations, within Python's limit on recursion
_MOST_SPLITS = 2000  # a value that is used in both branches of a minimum doubles the work
_HAIR = 1e-20  # the size of a margin whose two sides are equal, as integers may be
_ROUNDING = 1e-3  # of one term, within which a count is taken to equal its bound

# For a comparison of a with b: the sign s with which it says s * a < s * b, and if it is strict.
_COMPARISONS = {"lt": (1, True), "le": (1, False), "gt": (-1, True), "ge": (-1, False)}
_COPIES = {"convert_element_type", "copy", "stop_gradient", "name", "pvary"}
_REARRANGES = MOVES - {"select_n", "copy"}
_DATA = {"gather": [0], "dynamic_slice": [0], "dynamic_update_slice": [0, 1], "scatter": [0, 2]}

# Operations that vanish if any operand does, if all do, and if the first does. They are listed for
# a value, which vanishes at zero, and for a logarithm, which vanishes at minus infinity.
_IF_ANY = {
    False: {"and", "mul", "min", "reduce_and", "reduce_prod", "reduce_min", "cumprod", "cummin"},
    True: {"add", "min", "reduce_sum", "reduce_min", "cumsum", "cummin"},
}
_IF_ALL = {
    False: {"or", "add", "sub", "max", "complex", "reduce_or", "reduce_sum", "reduce_max"}
    | {"cumsum", "cummax"},
    True: {"max", "reduce_max", "cummax"},
}
_IF_FIRST = {
    False: {"div", "neg", "abs", "sign", "sqrt", "square", "pow", "integer_pow", "real", "imag"}
    | {"sin", "tanh", "log1p", "expm1"},
    True: {"sub", "div"},
}


class Reading(NamedTuple):
    """A function's result at one point, and what was read from its trace."""

    result: Array
    margins: Float[Array, " conditions"]
    cost: Float[Array, ""]  # the least at which it does not vanish
    has_union: bool  # whether the conditions leave a choice of ways


def read_margins(function: Callable, x: Array, *keys: Array, log: bool, price: Price) -> Reading:
    """Call a function, which returns a result and an array of which not all is to vanish.

    Args:
        function: Of the point `x`, and of any `keys`.
        log: Whether that array vanishes at minus infinity, and not at zero.
        price: Gives the costs of some margins, which have these places among all.
    """
    result, wanted = origins(function, Node(x, True), *(Node(key, False) for key in keys))
    reader = _Reader(price)
    cost, axes = reader.counts(wanted, log, True), tuple(range(len(wanted.shape)))
    cost = reader.along(cost, wanted.shape, axes, needs_all=False)
    margins = [real(jnp.zeros(0)), *([] if isinstance(cost, float) else reader.margins)]
    return Reading(
        result.value, jnp.concatenate(margins), jnp.asarray(real(cost)), reader.has_union
    )


class _Bound(NamedTuple):
    """The condition `sign * value < limit`, or with `<=` if it is not `strict`."""

    sign: int
    limit: Any
    strict: bool
    moves: bool  # whether the limit depends on the point

    def opposite(self) -> "_Bound":
        return _Bound(-self.sign, -self.limit, not self.strict, self.moves)

    def mirrored(self) -> "_Bound":
        """The same condition on minus the value."""
        return self._replace(sign=-self.sign)

    def less(self, term: Node, sign: int) -> "_Bound":
        """The condition on what is left of a sum, without a term that has this sign in it."""
        limit = self.limit - self.sign * sign * _number(term)
        return self._replace(limit=limit, moves=self.moves or term.moves)


class _Votes(NamedTuple):
    """A count, as its value at worst, and what each of its terms can take off that, at a cost."""

    worst: Any
    gains: list[Array]  # each has a first axis of terms
    costs: list[Array]


class _Reader:
    """It asks what it would cost for a value to be a certain way, and keeps the margins it met."""

    def __init__(self, price: Price):
        self.price = price
        self.margins: list[Array] = []
        self.known: dict[tuple, Any] = {}
        self.depth = self.conditions = self.splits = 0
        self.has_union = False

    def _remembered(self, question: Callable, node: Node, *details: Any, too_deep: Any) -> Any:
        if (key := (question, node, *details)) not in self.known:
            if self.depth >= _DEEPEST:
                return too_deep
            self.depth += 1
            self.known[key] = question(node, *details)
            self.depth -= 1
        return self.known[key]

    # Whether a value vanishes

    def counts(self, node: Node, log: bool, wanted: bool) -> Cost:
        """The cost of a value that does not vanish, or if `wanted` is false of one that does."""
        return self._remembered(self._counts, node, log, wanted, too_deep=_MET)

    def _counts(self, node: Node, log: bool, wanted: bool) -> Cost:
        name, operands = node.name, node.operands
        ask = lambda operand: self.counts(operand, log, wanted)
        if name in ("and", "or", "xor", "not") and node.kind != "b":
            name = "bitwise"
        if name in _COMPARISONS:
            return self._compared(operands[0], operands[1], *_COMPARISONS[name], wanted)
        if name in ("eq", "ne", "xor") and operands[0].kind in "biuf":
            return self._equal(operands[0], operands[1], wanted == (name == "eq"))
        if name == "not":
            return self.counts(operands[0], log, not wanted)
        if name == "select_n":
            return self._selected(operands[0], list(map(ask, operands[1:])))
        if name == "clamp" and not log and operands[0].number == 0:  # the index of a `switch`
            return self._compared(operands[1], operands[0], -1, True, wanted)
        if name in _REARRANGES:
            return _rearranged(node, ask)
        if name in _COPIES and not (operands[0].kind == "f" and node.kind in "iu"):
            return ask(operands[0])
        if name == ("log" if log else "exp"):
            return self.counts(operands[0], not log, wanted)
        if not log and (side := self._side_of_zero(node)):
            bound = _Bound(-side, 0.0, True, False)
            return self.within(node, bound if wanted else bound.opposite())
        if name in _IF_FIRST[log]:
            return ask(operands[0])
        if log and name == "mul" and not all(operand.moves for operand in operands):
            return ask(next(operand for operand in operands if operand.moves))
        if name in _IF_ANY[log] | _IF_ALL[log]:
            return self._combined(node, ask, needs_all=wanted == (name in _IF_ANY[log]))
        if node.moves and node.kind in "fc":  # such as a payoff, which is seldom exactly zero
            return _MET if wanted else _NEVER
        value = _number(node)
        does_count = (value > -np.inf) if log else (value != 0) & (value == value)
        return _fixed(does_count == wanted)

    def _side_of_zero(self, node: Node) -> int:
        """The sign of a value that only its own margin keeps from zero, as in `maximum(x, 0)`."""
        if node.name in ("max", "min") and any(each.number == 0 for each in node.operands):
            return 1 if node.name == "max" else -1
        is_complement = node.name == "sub" and node.operands[0].number == 1
        return int(is_complement and self.is_count(node))

    def _equal(self, a: Node, b: Node, wanted: bool) -> Cost:
        if a.kind == "b":
            is_ = lambda node, truth: self.counts(node, False, truth)
            both = [self._joined([is_(a, t), is_(b, t == wanted)], True) for t in (True, False)]
            return self._joined(both, needs_all=False)
        if b.number == 0 and not self.is_count(a) and a.kind == "f":
            return self.counts(a, False, not wanted)
        if a.kind == "f" and not (self.is_count(a) and self.is_count(b)):
            return _fixed((a.value == b.value) == wanted)
        sides = [self._compared(a, b, sign, False, wanted) for sign in (1, -1)]
        return self._joined(sides, needs_all=wanted)

    def _selected(self, index: Node, cases: list[Cost]) -> Cost:
        if all(isinstance(case, float) and case == cases[0] for case in cases):
            return cases[0]

        def is_chosen(place: int) -> Cost:
            if len(cases) == 2:
                return self.counts(index, False, place == 1)
            return self._equal(index, Node(place, False, float(place)), True)

        possible = [(i, c) for i, c in enumerate(cases) if not _is(c, _NEVER)]
        ways = [self._joined([is_chosen(place), case], needs_all=True) for place, case in possible]
        return self._joined(ways, needs_all=False)

    # Whether a number is within a bound

    def _compared(self, a: Node, b: Node, sign: int, strict: bool, wanted: bool) -> Cost:
        if self.has_parts(b) and not self.has_parts(a):
            a, b, sign = b, a, -sign
        bound = _Bound(sign, sign * _number(b), strict, b.moves)
        return self.within(a, bound if wanted else bound.opposite())

    def has_parts(self, node: Node) -> bool:
        """Whether a bound on it is better put on what it is made of."""
        return node.moves and self._remembered(self._has_parts, node, too_deep=False)

    def _has_parts(self, node: Node) -> bool:
        name, operands = node.name, node.operands
        if name in ("sort", "top_k"):
            return node.place == 0
        if name in ("min", "max", "abs", "reduce_min", "reduce_max", "exp") or self.is_count(node):
            return operands[0].kind != "c"
        if name == "select_n":
            return any(self.has_parts(case) or not case.moves for case in operands[1:])
        return any(map(self.has_parts, _linear_in(node)))

    def within(self, node: Node, bound: _Bound) -> Cost:
        """The cost of a value that is within a bound."""
        if self.depth >= _DEEPEST or self.splits >= _MOST_SPLITS or not self.has_parts(node):
            return self._condition(node, bound)
        self.depth, self.splits = self.depth + 1, self.splits + 1
        cost = self._by_parts(node, bound)
        self.depth -= 1
        return self._condition(node, bound) if cost is None else cost

    def _by_parts(self, node: Node, bound: _Bound) -> Cost | None:
        name, operands, (sign, limit, *_) = node.name, node.operands, bound
        ask = lambda operand: self.within(operand, bound)
        if self.is_count(node):
            return None if bound.moves else _enough(self._votes(node, sign), bound, node.shape)
        if name in ("min", "max"):
            return self._combined(node, ask, needs_all=(name == "max") == (sign > 0))
        if name == "abs":
            sides = [self.within(operands[0], side) for side in (bound, bound.mirrored())]
            return self._joined(sides, needs_all=sign > 0)
        if name == "select_n":
            return self._selected(operands[0], list(map(ask, operands[1:])))
        if name == "neg":
            return self.within(operands[0], bound.mirrored())
        if name in ("add", "sub"):
            (a, b), of_b = operands, 1 if name == "add" else -1
            if self.has_parts(a) and (a.name != "exp" or not self.has_parts(b)):
                return self.within(a, bound.less(b, of_b))
            return self.within(b, bound.less(a, 1)._replace(sign=sign * of_b))
        if name in ("mul", "div"):
            return self._scaled(*_value_and_factor(node), bound)
        if name == "exp" and not bound.moves:  # its margin would be flat, and then a cliff
            logarithm = jnp.log(jnp.maximum(real(sign * limit), 0))
            return self.within(operands[0], bound._replace(limit=sign * logarithm))
        if name in _COPIES:
            return ask(operands[0])
        if name in _REARRANGES and not jnp.ndim(limit):
            return _rearranged(node, ask)
        if name in ("sort", "top_k") and not jnp.ndim(limit):
            return _in_order(node, ask(operands[0]), starts_within=(name == "sort") == (sign > 0))
        if jnp.broadcast_shapes(jnp.shape(limit), node.shape) != node.shape:
            return None
        if name in ("reduce_min", "reduce_max"):
            if jnp.ndim(limit):
                bound = bound._replace(limit=jnp.expand_dims(limit, node.params["axes"]))
            cost, needs_all = self.within(operands[0], bound), (name == "reduce_max") == (sign > 0)
            return self.along(cost, operands[0].shape, node.params["axes"], needs_all)
        return None

    def _scaled(self, node: Node, factor: Any, bound: _Bound) -> Cost:
        """For `factor * node`, where the factor is a constant of either sign."""
        scaled = bound._replace(limit=bound.limit / (abs(factor) + tiny()))
        if isinstance(factor, float):
            return self.within(node, scaled if factor > 0 else scaled.mirrored())
        costs = (real(self.within(node, side)) for side in (scaled, scaled.mirrored()))
        return jnp.where(factor > 0, *costs)

    def _condition(self, node: Node, bound: _Bound) -> Cost:
        """A comparison that has no parts. This is where margins are made, and priced."""
        value = bound.sign * _number(node)
        is_met = value < bound.limit if bound.strict else value <= bound.limit
        if not (node.moves or bound.moves):
            return _fixed(is_met)
        margin = value - bound.limit
        margin += real(jnp.where(margin == 0, jnp.where(is_met, -_HAIR, _HAIR), 0.0))
        start, self.conditions = self.conditions, self.conditions + margin.size
        self.margins.append(margin.ravel())
        return self.price(margin.ravel(), slice(start, self.conditions)).reshape(margin.shape)

    # Counts, and other weighted sums of truths

    def is_count(self, node: Node) -> bool:
        return not node.moves or self._remembered(self._is_count, node, too_deep=False)

    def _is_count(self, node: Node) -> bool:
        if node.kind == "b":
            return True
        if node.name == "select_n":
            cases = node.operands[1:]
            return len(cases) == 2 and not any(case.moves for case in cases)
        if node.name in ("add", "reduce_sum"):
            return all(map(self.is_count, node.chain() if node.name == "add" else node.operands))
        is_simple = node.name not in _REARRANGES - {"reshape", "squeeze"}
        return is_simple and bool(terms := _linear_in(node)) and all(map(self.is_count, terms))

    def _votes(self, node: Node, sign: int) -> _Votes:
        """For `sign` times a count."""
        name, operands = node.name, node.operands
        if not node.moves:
            return _Votes(sign * _number(node), [], [])
        if node.kind == "b":
            return self._vote(node, 0.0, float(sign), node.shape)
        if name == "select_n":
            if_false, if_true = (sign * _number(case) for case in operands[1:])
            return self._vote(operands[0], if_false, if_true, node.shape)
        if name in _COPIES or name == "neg":
            return self._votes(operands[0], -sign if name == "neg" else sign)
        if name in ("add", "sub"):
            terms = node.chain() if name == "add" else operands
            signs = [sign] * len(terms) if name == "add" else [sign, -sign]
            return _total(list(map(self._votes, terms, signs)), node.shape)
        if name in ("mul", "div"):
            count, factor = _value_and_factor(node)
            if isinstance(factor, float):
                return _times(self._votes(count, sign if factor > 0 else -sign), abs(factor))
            sides = ((self._votes(count, s * sign), jnp.maximum(s * factor, 0)) for s in (1, -1))
            return _total([_times(_total([v], node.shape), f) for v, f in sides], node.shape)
        shape, axes = operands[0].shape, node.params["axes"] if name == "reduce_sum" else ()
        worst, gains, costs = _total([self._votes(operands[0], sign)], shape)
        first = lambda a: jnp.moveaxis(a, [1 + axis for axis in axes], range(len(axes)))
        regrouped = lambda arrays: [first(a).reshape(-1, *node.shape) for a in arrays]
        worst = jnp.broadcast_to(real(worst), shape).sum(axes).reshape(node.shape)
        return _Votes(worst, regrouped(gains), regrouped(costs))

    def _vote(self, test: Node, if_false: Any, if_true: Any, shape: tuple[int, ...]) -> _Votes:
        rise, term = if_true - if_false, lambda a: jnp.broadcast_to(real(a), shape)[None]
        truths = [rise < 0] if isinstance(rise, float) else [True, False]
        gains = [term(jnp.maximum(-rise if truth else rise, 0)) for truth in truths]
        costs = [term(self.counts(test, False, truth)) for truth in truths]
        return _Votes(jnp.maximum(real(if_false), real(if_true)), gains, costs)

    # All of some conditions, or any

    def _joined(self, costs: list[Cost], needs_all: bool) -> Cost:
        decisive, neutral = (_NEVER, _MET) if needs_all else (_MET, _NEVER)
        if any(_is(cost, decisive) for cost in costs):
            return decisive
        if not (costs := [cost for cost in costs if not _is(cost, neutral)]):
            return neutral
        self.has_union |= len(costs) > 1 and not needs_all
        return functools.reduce(jnp.add if needs_all else jnp.minimum, costs)

    def along(self, cost: Cost, shape: tuple[int, ...], axes: tuple, needs_all: bool) -> Cost:
        if isinstance(cost, float):
            return cost
        cost = jnp.broadcast_to(cost, shape)
        self.has_union |= any(shape[axis] > 1 for axis in axes) and not needs_all
        return cost.sum(axes) if needs_all else cost.min(axes, initial=np.inf)

    def _combined(self, node: Node, ask: Callable[[Node], Cost], needs_all: bool) -> Cost:
        """Of what an operation joins: its operands, or their elements along some axes."""
        if not node.name.startswith(("reduce_", "cum")):
            return self._joined(list(map(ask, dict.fromkeys(node.chain()))), needs_all)
        cost, shape = ask(node.operands[0]), node.operands[0].shape
        if node.name.startswith("reduce_") or isinstance(cost, float):
            return self.along(cost, shape, node.params.get("axes", ()), needs_all)
        running = lax.cumsum if needs_all else lax.cummin
        return running(jnp.broadcast_to(cost, shape), **node.params)


def _total(parts: list[_Votes], shape: tuple[int, ...]) -> _Votes:
    """The sum of counts, with every term in full."""

    def full(terms: Array) -> Array:
        missing = tuple(range(1, len(shape) + 2 - terms.ndim))
        return jnp.broadcast_to(jnp.expand_dims(terms, missing), (len(terms), *shape))

    gains, costs = ([full(terms) for part in parts for terms in part[i]] for i in (1, 2))
    return _Votes(sum(part.worst for part in parts), gains, costs)


def _times(votes: _Votes, factor: Any) -> _Votes:
    each = factor[None] if jnp.ndim(factor) else factor
    return _Votes(votes.worst * factor, [gains * each for gains in votes.gains], votes.costs)


def _enough(votes: _Votes, bound: _Bound, shape: tuple[int, ...]) -> Cost:
    """Take the terms that are cheapest for their gain, until a count is within the bound."""
    shape = jnp.broadcast_shapes(shape, jnp.shape(bound.limit))
    worst, *terms = _total([votes], shape)
    gains, costs = map(jnp.concatenate, terms)
    rates = jnp.where(gains > 0, lax.stop_gradient(costs) / gains, np.inf)
    order = jnp.argsort(rates, axis=0)
    gains, costs = (jnp.take_along_axis(a, order, axis=0) for a in (gains, costs))
    excess = jnp.broadcast_to(worst - bound.limit, shape)[None]
    slack = _ROUNDING * gains.max(axis=0, keepdims=True)  # a mean of truths is rounded
    falls_short = lambda gained: gained < excess + (slack if bound.strict else -slack)
    gained = jnp.cumsum(gains, axis=0)
    cost = jnp.where(falls_short(gained - gains) & (gains > 0), costs, 0).sum(axis=0)
    return jnp.where(falls_short(gained[-1:])[0], np.inf, cost)


def _number(node: Node) -> Any:
    return real(jnp.asarray(node.value).real) if node.number is None else node.number


def _linear_in(node: Node) -> Sequence[Node]:
    """The operands of an operation that adds, scales or moves them, and else nothing."""
    name, operands = node.name, node.operands
    if name in ("add", "sub", "neg"):
        return operands
    if name in _REARRANGES:
        return [operands[place] for place in _DATA.get(name, range(len(operands)))]
    is_scaled = name == "mul" and not all(operand.moves for operand in operands)
    if is_scaled or (name == "div" and node.kind == "f" and not operands[1].moves):
        return [operand for operand in operands if operand.moves]
    is_copy = name in _COPIES and (node.kind == "f" or operands[0].kind in "biu")
    return operands if is_copy else ()


def _value_and_factor(node: Node) -> tuple[Node, Any]:
    """Of a product with a constant, or a quotient by one."""
    value, constant = node.operands if node.operands[0].moves else node.operands[::-1]
    return value, _number(constant) if node.name == "mul" else 1 / (_number(constant) + tiny())


# Costs


def _fixed(is_met: Any) -> Cost:
    """Of a condition that no margin leads to."""
    if isinstance(is_met, bool):
        return _MET if is_met else _NEVER
    return real(jnp.where(is_met, _MET, _NEVER))


def _is(cost: Cost, known: float) -> bool:
    return isinstance(cost, float) and cost == known


def _in_order(node: Node, cost: Cost, starts_within: bool) -> Cost:
    """The k-th smallest is below a bound if k of them are."""
    axis = node.params.get("dimension", node.params.get("axis", -1))
    each = jnp.broadcast_to(real(cost), node.operands[0].shape)
    totals = jnp.cumsum(jnp.sort(each, axis=axis), axis=axis)
    totals = totals if starts_within else jnp.flip(totals, axis)
    return lax.slice_in_dim(totals, 0, node.shape[axis], axis=axis)


def _rearranged(node: Node, ask: Callable[[Node], Cost]) -> Cost:
    """Costs go where their values go."""
    assert node.equation is not None
    costs = {part: ask(part) for part in _linear_in(node)}
    for known in (_MET, _NEVER):
        if all(_is(cost, known) for cost in costs.values()):
            return known
    data = _DATA.get(node.name, range(len(node.operands)))
    operands = [
        jnp.broadcast_to(real(costs[part]), part.shape) if place in data else part.value
        for place, part in enumerate(node.operands)
    ]
    changes = dict(fill_value=np.inf) if node.name == "gather" else {}
    results = apply(node.equation, *operands, **changes)
    return results[node.place] if node.equation.primitive.multiple_results else results
