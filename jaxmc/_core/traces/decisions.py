"""Where a traced function takes a discrete decision, and how far it is from taking another.

A **decision** is one comparison, rounding or ordering of floats. Its **margin** is a smooth
function that is zero where its outcome changes, and that surface is an **edge**. A function can
jump only at an edge, but need not: whether it does is measured elsewhere.

`read` finds the **sites** of the decisions that matter, which are equations of the trace. `visit`
runs the trace, and shows each of their decisions in turn to a caller.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float, Int, PyTree

from ..arrays import cond, largest_in_batch, matching, replaced, varied
from ..numerics import frozen, real
from .interpreter import Evaluation, Interpreter
from .jaxprs import CUSTOM_DERIVATIVES, MOVES, expanded, fingerprint, inner, kind_of, opened, uses
from .traced import Traced

Site = tuple[int, ...]  # the identities of an equation and of the calls and loops around it

_EQUALITIES = {"eq", "ne", "eq_to"}
_COMPARISONS = _EQUALITIES | {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_STAIRS = {"sign", "floor", "ceil", "round"}
_ORDERINGS = {"argmax", "argmin", "sort", "top_k", "approx_top_k"}
_CASTS = {"convert_element_type", "bitcast_convert_type"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k"}
_OTHER_KINKS = {
    "cummax", "cummin", "scatter-max", "scatter-min", "reduce_window_max", "reduce_window_min"
}  # fmt: skip
_ZERO_AT_ZERO = {"neg", "abs", "square", "expm1", "log1p", "tanh", "sin"}
_NO_SITE: frozenset[Site] = frozenset({()})  # stands for a kink whose margin cannot be read
# Each is NaN where this function of its operand is negative.
_DOMAINS: dict[str, Callable] = {
    **dict.fromkeys(("sqrt", "rsqrt", "log", "log2", "pow"), lambda x: x),
    **dict.fromkeys(("asin", "acos", "atanh", "erf_inv"), lambda x: 1 - x * x),
    "log1p": lambda x: x + 1,
    "acosh": lambda x: x - 1,
}
# Each is finite at an infinity, and so makes a jump of a pole, as in `arctan(1 / x)`.
_SATURATING = {"atan", "tanh", "logistic", "erf", "erfc", "exp", "exp2", "expm1"} | _KINKS - {"abs"}
# These may jump where no margin shows it. An eigenvector, for one, has an arbitrary sign.
_UNREADABLE = {"pure_callback", "io_callback", "ffi_call", "in_groups", "reduce_precision", "qr"}
_VECTORS = {"eigh": np.s_[:1], "eig": np.s_[1:], "svd": np.s_[1:], "schur": np.s_[:]}

_ANY_SIGN, _NOT_NEGATIVE, _POSITIVE = range(3)
_LOOP_LEVELS = (64, 64, 16)  # their product is the most turns that reverse mode can follow


class _Zeros(NamedTuple):
    """Where a value is zero, element by element. Two values are equal on the edge `{a, b}`.

    This proves that `where(a > b, a - b, 0)` and a leaky ReLU have only a kink, which spares them
    the measuring that any other comparison gets.

    Attributes:
        name: Equal for values that are equal. It is 0 for zero, and None if nothing is known.
        on: The edges on which the value is zero.
        test: For a truth, its edge and its site.
    """

    name: Hashable = None
    on: frozenset[frozenset] = frozenset()
    test: tuple[frozenset, Site] | None = None

    def vanishes(self, edge: frozenset) -> bool:
        return self.name == 0 or edge in self.on or edge == {self.name, 0}


class Facts(NamedTuple):
    """What is known of a value. A caller gives the first three for each input.

    Attributes:
        varies: Whether it changes continuously with the point.
        moves: Whether it has a derivative in the parameters of interest.
        keyed: Whether it depends on the point's random key.
        is_top: Whether it is a largest element, such as `logsumexp` shifts its terms by.
        misleads: Whether JAX's derivative of it may leave out some of its motion.
        unreadable: Whether it may jump where no site shows it.
        by_chance: Whether it depends on a decision that moves, and that the key alone takes.
        sites: Those that it depends on, which both vary and move.
        kinks: Where it may turn flat, which matters once it is tested for equality.
        poles: Where it may pass through infinity, which matters once it saturates or is compared.
        domains: Where it may turn to NaN, which matters once it is compared.
    """

    varies: bool = False
    moves: bool = False
    keyed: bool = False
    misleads: bool = False
    unreadable: bool = False
    by_chance: bool = False
    sites: frozenset[Site] = frozenset()
    kinks: frozenset[Site] = frozenset()
    poles: frozenset[Site] = frozenset()
    domains: frozenset[Site] = frozenset()
    is_top: bool = False
    sign: int = _ANY_SIGN
    zeros: _Zeros = _Zeros()

    def flat(self) -> "Facts":
        """Of a value that is constant between edges."""
        none: frozenset = frozenset()
        return self._replace(varies=False, moves=False, kinks=none, poles=none, domains=none)


POINT = Facts(varies=True, moves=True)


def read(jaxpr: Jaxpr, inputs: Sequence[Facts], for_derivative: bool) -> tuple[list[Site], Facts]:
    """The sites that the outputs depend on, in the order they are met, and the outputs' facts.

    A derivative takes `stop_gradient` and custom rules at their word, and sees no site behind them.
    """
    rule = _Reading(for_derivative)
    named = [facts._replace(zeros=_Zeros((place,))) for place, facts in enumerate(inputs)]
    facts = _merged(rule.run(jaxpr, named))
    return [site for site in rule.met if site in facts.sites], facts


def has_edges(function: Callable, point: PyTree, or_kinks: bool = False) -> bool:
    """Whether a function of one array takes any decision, and so may jump."""
    sites, facts = read(jax.make_jaxpr(lambda x: function(x))(point).jaxpr, [POINT], False)
    return bool(sites) or facts.unreadable or (or_kinks and bool(facts.kinks))


def _merged(values: Sequence[Facts]) -> Facts:
    """Of a function of these values, of which nothing more is known."""
    columns = itertools.islice(zip(Facts(), *values, strict=True), Facts._fields.index("is_top"))
    return Facts(*(functools.reduce(operator.or_, each) for each in columns))


class _InPlace(Interpreter[Any]):
    """It knows the site of the equation that it is at."""

    site: Site = ()

    def equation(self, equation: JaxprEqn, operands: list) -> list:
        outer, self.site = self.site, (*self.site, id(equation))
        is_plain_call = equation.primitive.name == "in_groups" and math.isinf(
            equation.params["room"].whole
        )
        is_discrete = not all(map(_is_inexact, equation.outvars))
        if is_plain_call and self.enters(equation):
            results = self.run(equation.params["jaxpr"], operands)
        elif is_discrete and self.enters(equation) and (inside := expanded(equation)):
            # As for `searchsorted`. Only the primitive itself has the derivative of its floats.
            both = self.operation(equation, operands), self.run(inside, operands)
            each = zip(equation.outvars, *both, strict=True)
            results = [self.join(own, read) if _is_inexact(v) else read for v, own, read in each]
        else:
            results = self.at_site(equation, operands, super().equation(equation, operands))
        self.site = outer
        return results

    def at_site(self, equation: JaxprEqn, operands: list, results: list) -> list:
        return results


class _Reading(_InPlace):
    def __init__(self, for_derivative: bool):
        self.for_derivative = for_derivative
        self.met: dict[Site, None] = {}
        self.computed: dict[Hashable, Site] = {}
        self.stored = Facts()  # in any mutable array

    def constant(self, variable: Any, value: Any) -> Facts:
        if not isinstance(variable, Literal) or kind_of(variable) not in "iuf":
            return Facts()
        least = np.min(variable.val, initial=1)
        name = None if np.ndim(variable.val) else float(variable.val)
        return Facts(sign=int(least >= 0) + int(least > 0), zeros=_Zeros(name))

    def join(self, a: Facts, b: Facts) -> Facts:
        return _merged([a, b])._replace(sign=min(a.sign, b.sign))

    def scan(self, turn: Callable, carry: list, rows: list, **_: Any) -> list:
        """What is equal within one turn need not be equal across turns."""
        unnamed = lambda values: [facts._replace(zeros=_Zeros()) for facts in values]
        rows = [row._replace(zeros=_Zeros((self.site, place))) for place, row in enumerate(rows)]
        return unnamed(super().scan(turn, unnamed(carry), rows))

    def at_site(self, equation: JaxprEqn, operands: list, results: list) -> list:
        if not (self.for_derivative and equation.primitive.name in CUSTOM_DERIVATIVES):
            return results
        given = _merged(operands)

        def by_its_rule(result: Facts, variable: Any) -> Facts:
            decides = result.sites > given.sites
            has_kinks = decides or result.kinks > given.kinks
            misleads = decides or (given.moves and equation.primitive.name == "custom_vjp_call")
            own = Facts(kinks=_NO_SITE if has_kinks else frozenset(), misleads=misleads)
            facts = _merged([given, own])._replace(
                sign=result.sign, zeros=_Zeros((self.site, id(variable)))
            )
            return facts if _is_inexact(variable) else facts.flat()

        return list(map(by_its_rule, results, equation.outvars))

    def operation(self, equation: JaxprEqn, operands: list[Facts]) -> list[Facts]:
        name, given = equation.primitive.name, _merged(operands)
        if any(isinstance(v.aval, jax.ref.AbstractRef) for v in equation.invars + equation.outvars):
            given = self.stored = _merged([given, self.stored])
        if name == "stop_gradient" and self.for_derivative:
            misleads = given.misleads or (given.moves and not operands[0].is_top)
            return [Facts(given.varies, False, given.keyed, misleads=misleads)]
        if proved := _continuous_at(name, operands):
            place, site = proved
            kink = operands[place]._replace(sites=operands[place].sites - {site})
            given = _merged([*replaced(operands, {place: kink}), Facts(kinks=_NO_SITE)])
        facts = given._replace(sign=_sign(equation, operands))
        if len(equation.outvars) == 1:
            own = self._name(equation, operands)
            facts = facts._replace(zeros=_zeros(equation, operands, own, self.site))
        if given.moves and _decides(equation, operands):
            facts = self._with_site(facts, "sites") if given.varies else facts
            facts = facts._replace(by_chance=given.by_chance or (given.keyed and not given.varies))
        if given.moves and given.varies:
            facts = self._with_hazards(equation, operands, facts)
        vectors = equation.outvars[_VECTORS.get(name, np.s_[:0])]
        return [
            _result(equation, facts, variable, given.varies and variable in vectors)
            for variable in equation.outvars
        ]

    def _name(self, equation: JaxprEqn, operands: list[Facts]) -> Site:
        """The site at which this very value is first computed."""
        names = tuple(operand.zeros.name for operand in operands)
        if None in names or equation.effects or inner(equation):
            return self.site
        kind = fingerprint([equation], equation.invars, [], rules=False)
        return self.computed.setdefault((kind, names), self.site)

    def _with_site(self, facts: Facts, kind: str) -> Facts:
        self.met[self.site] = None
        return facts._replace(**{kind: getattr(facts, kind) | {self.site}})

    def _with_hazards(self, equation: JaxprEqn, operands: list[Facts], facts: Facts) -> Facts:
        """Note what a later operation may make a jump of, and whether this one does."""
        name, first, last = equation.primitive.name, operands[0], operands[-1]
        is_test = name in _COMPARISONS | {"is_finite"} and not _has_literal(equation, np.isinf)
        if is_test or _decides(equation, operands):
            facts = facts._replace(sites=facts.sites | facts.poles | facts.domains)
        if is_test and name in _EQUALITIES and equation.invars[0] is not equation.invars[1]:
            # The kink itself is the better site: XLA may round x and max(x, 0) differently.
            facts = facts._replace(sites=facts.sites | facts.kinks - _NO_SITE)
        if name in _SATURATING or (name == "div" and first.poles and last.varies):
            facts = facts._replace(sites=facts.sites | facts.poles)
        if name == "abs" or _is_square(equation):
            facts = facts._replace(poles=frozenset())
        touches_zero = name in ("sqrt", "rsqrt", "pow") and first.sign == _NOT_NEGATIVE
        is_idle = name == "abs" and first.sign != _ANY_SIGN
        if name in _KINKS and _is_real(equation.invars[0]) and not is_idle:
            facts = self._with_site(facts, "kinks")
        elif name in _OTHER_KINKS or touches_zero:
            facts = facts._replace(kinks=facts.kinks | _NO_SITE)
        if _has_pole(equation, operands):
            facts = self._with_site(facts, "poles")
        is_in_domain = first.sign != _ANY_SIGN and name in ("sqrt", "rsqrt", "log", "log1p", "pow")
        if name in _DOMAINS and first.varies and first.moves and not is_in_domain:
            facts = self._with_site(facts, "domains")
        keeps_top = name in MOVES | {"max"} and all(o.is_top for o in operands if o.varies)
        return facts._replace(is_top=name == "reduce_max" or keeps_top)


def _result(equation: JaxprEqn, facts: Facts, variable: Any, is_vector: bool) -> Facts:
    name = equation.primitive.name
    is_coarse = name in _CASTS and _is_real(variable) and variable.aval.dtype.itemsize < 4
    if is_vector or (facts.varies and (name in _UNREADABLE or is_coarse)):
        facts = facts._replace(unreadable=True)
    return facts if _is_inexact(variable) and name not in _STAIRS else facts.flat()


def _is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _is_real(variable: Any) -> bool:
    return _is_inexact(variable) and kind_of(variable) != "c"


def _has_literal(equation: JaxprEqn, test: Callable) -> bool:
    literals = (v for v in equation.invars if isinstance(v, Literal) and _is_real(v))
    return any(np.all(test(np.asarray(literal.val))) for literal in literals)


def _is_never_zero(equation: JaxprEqn, operands: list[Facts]) -> bool:
    """Whether it compares a positive number with zero."""
    is_positive = any(operand.sign == _POSITIVE for operand in operands)
    return is_positive and _has_literal(equation, lambda value: value == 0)


def _is_square(equation: JaxprEqn) -> bool:
    name, pairs = equation.primitive.name, equation.params.get("dimension_numbers", ())
    if name == "dot_general":
        is_whole = sum(len(left) for left, _ in pairs) == equation.invars[0].aval.ndim  # type: ignore[attr-defined]
        name = "mul" if is_whole and all(left == right for left, right in pairs) else name
    if name == "mul":
        return equation.invars[0] is equation.invars[1]
    return name == "square" or (name == "integer_pow" and equation.params["y"] % 2 == 0)


def _sign(equation: JaxprEqn, operands: list[Facts]) -> int:
    """Enough of it to show that most denominators have no zero."""
    name, reals = equation.primitive.name, zip(operands, equation.invars, strict=True)
    signs = [operand.sign for operand, variable in reals if _is_real(variable)]
    if not signs or not all(map(_is_real, equation.outvars)):
        return _ANY_SIGN
    if name in ("exp", "exp2", "cosh", "logistic", "erfc"):
        return _POSITIVE
    if name in ("abs", "sqrt", "rsqrt", "pow") or _is_square(equation):
        return max(signs[0], _NOT_NEGATIVE) if name != "pow" else signs[0]
    if name == "max" or (name == "add" and min(signs) != _ANY_SIGN):
        return max(signs)
    keeps = {"mul", "div", "min", "integer_pow", "reduce_sum", "reduce_prod", "reduce_max"}
    return min(signs) if name in MOVES | keeps | {"convert_element_type"} else _ANY_SIGN


def _zeros(equation: JaxprEqn, operands: list[Facts], called: Site, site: Site) -> _Zeros:
    name, own = equation.primitive.name, [operand.zeros for operand in operands]
    pair = frozenset(zeros.name for zeros in own)
    is_copy = name == "broadcast_in_dim" and not equation.invars[0].aval.shape  # type: ignore[attr-defined]
    if name == "convert_element_type" and _is_real(equation.outvars[0]):
        is_copy = equation.outvars[0].aval.dtype.itemsize >= 4  # type: ignore[attr-defined]
    if is_copy:
        return own[0]
    if name in _COMPARISONS - _EQUALITIES and None not in pair:
        return _Zeros(test=(pair, site))
    if name == "sub" and None not in pair:
        return _Zeros(called, frozenset({pair}))
    is_scaled = name == "div" and not operands[1].varies
    is_scaled |= name == "integer_pow" and equation.params["y"] > 0
    factors = own[:1] if is_scaled or name in _ZERO_AT_ZERO else []
    if name == "mul" and not any(operand.poles for operand in operands):
        factors = own
    edges = (edge for zeros in factors for edge in (*zeros.on, frozenset({zeros.name, 0})))
    return _Zeros(called, frozenset(edge for edge in edges if None not in edge))


def _continuous_at(name: str, operands: list[Facts]) -> tuple[int, Site] | None:
    """The operand that is a truth, and its site, if the result is the same on both sides there."""
    if name not in ("select_n", "mul"):
        return None
    for place, truth in enumerate(operands[: 2 if name == "mul" else 1]):
        if truth.zeros.test is not None and truth.zeros.test[1] in truth.sites:
            edge, site = truth.zeros.test
            cases = [operand.zeros for i, operand in enumerate(operands) if i != place]
            are_its_sides = len(cases) == 2 and {case.name for case in cases} == edge
            if are_its_sides or all(case.vanishes(edge) for case in cases):
                return place, site
    return None


def _has_pole(equation: JaxprEqn, operands: list[Facts]) -> bool:
    name, base = equation.primitive.name, operands[-1 if equation.primitive.name == "div" else 0]
    if not (base.varies and base.moves and all(map(_is_real, equation.outvars))):
        return False
    if name in ("rsqrt", "pow"):  # of a square, as in x * rsqrt(x * x)
        return base.sign == _NOT_NEGATIVE and (name == "rsqrt" or operands[1].sign == _ANY_SIGN)
    is_reciprocal = name == "div" or (name == "integer_pow" and equation.params["y"] < 0)
    return name == "tan" or (is_reciprocal and base.sign == _ANY_SIGN)


def _decides(equation: JaxprEqn, operands: list[Facts]) -> bool:
    """Whether an operation may jump by itself."""
    name, is_kinked = equation.primitive.name, any(operand.kinks for operand in operands)
    if not operands or not _is_real(equation.invars[0]):
        has_branch_cut = name in _DOMAINS or name in ("atan", "asinh", "cbrt")
        return has_branch_cut and kind_of(equation.invars[0]) == "c"
    if name in _COMPARISONS:  # only a value that is flat somewhere can equal another
        is_possible = equation.invars[0] is not equation.invars[1]
        is_possible &= not (_has_literal(equation, np.isinf) or _is_never_zero(equation, operands))
        return is_possible and (name not in _EQUALITIES or _merged(operands).kinks >= _NO_SITE)
    if name in _CASTS:
        kind = kind_of(equation.outvars[0])
        return kind in "iu" or (kind == "b" and is_kinked)
    if name == "atan2":
        return operands[1].sign != _POSITIVE
    # Zero over zero has a limit on each side, and a kink can make them differ, as in x / abs(x).
    if name == "div":
        return is_kinked and all(o.varies for o in operands) and operands[1].sign != _POSITIVE
    if name == "mul":
        return all(o.varies for o in operands) and any(o.poles and o.kinks for o in operands)
    if name == "pow":
        return bool(operands[1].kinks) and operands[0].sign == _NOT_NEGATIVE
    return name in _STAIRS | _ORDERINGS | {"rem"} and (name != "sort" or len(operands) > 1)


# Running a trace


class Decisions(NamedTuple):
    """Those that one site takes at one time. A margin may be flat on one side of its edge.

    Attributes:
        can_steer: Whether the outcomes are the site's very result, so that others can replace them.
    """

    site: int  # its place in the list of sites
    outcomes: Int[Array, " count"]
    margins: Float[Array, " count"]
    can_steer: bool


class Steered(NamedTuple):
    """What a step of `visit` returns to make the function go on with other outcomes."""

    state: PyTree
    outcomes: Int[Array, " count"]


def visit(
    function: Traced,
    sites: Sequence[Site],
    point: PyTree,
    step: Callable[[PyTree, Decisions], PyTree],
    state: PyTree,
    reversible: bool = False,
) -> tuple[PyTree, PyTree]:
    """The function's result, and the `state` after a `step` for all the decisions at the `sites`.

    If `reversible`, its while loops have a derivative in reverse mode.
    """
    rule = (_Reversible if reversible else _Visit)(sites, step, state)
    inputs = [*function.closed_over, *jax.tree.leaves(varied(point, function.axes))]
    results = rule.run(function.jaxpr, inputs)
    return function.structure.unflatten(results), rule.state


class _Visit(_InPlace, Evaluation):
    def __init__(self, sites: Sequence[Site], step: Callable, state: PyTree):
        self.numbers = {site: number for number, site in enumerate(sites)}
        self.around = {site[:depth] for site in sites for depth in range(len(site))}
        self.step, self.state = step, state

    def enters(self, equation: JaxprEqn) -> bool:
        return self.site in self.around

    def join(self, a: Array, b: Array) -> Array:
        """Two spellings of one value."""
        return a

    def at_site(self, equation: JaxprEqn, operands: list, results: list) -> list:
        if self.site not in self.numbers:
            return results
        with jax.numpy_rank_promotion("allow"):
            found = _decisions(equation, list(map(jnp.asarray, operands)), results)
        for result, margins in found:
            outcomes, margins = jnp.broadcast_arrays(result.astype(np.int32), real(margins))
            if not outcomes.size:
                continue
            can_steer = result is results[0] or equation.primitive.name in ("argmax", "argmin")
            number = self.numbers[self.site]
            taken = Decisions(number, outcomes.ravel(), margins.ravel(), can_steer)
            self.state = self.step(self.state, taken)
            if isinstance(self.state, Steered):
                self.state, new = self.state.state, self.state.outcomes.reshape(outcomes.shape)
                results = [jnp.where(new == outcomes, results[0], new.astype(results[0].dtype))]
        return results


class _Reversible(_Visit):
    def enters(self, equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        has_loop = name == "while" or any(uses(opened(body), "while") for body in inner(equation))
        return super().enters(equation) or (has_loop and name not in CUSTOM_DERIVATIVES)

    def repeat_while(self, goes_on: Callable, turn: Callable, start: PyTree) -> PyTree:
        """Nested loops of fixed length, which recompute their insides (Griewank, 1992) and are
        skipped once every point has finished."""

        def one_turn(now: PyTree) -> PyTree:
            choose = lambda new, old: jax.tree.map(lambda a, b: lax.select(going, a, b), new, old)
            going = goes_on(now)
            return choose(turn(choose(now, frozen(start))), now)  # a further turn may give NaN

        def repeated(inside: Callable, length: int) -> Callable:
            def loop(now: PyTree) -> PyTree:
                body = lambda mark: lambda state, _: (mark(inside(state)), None)
                return matching(lambda mark: lax.scan(body(mark), mark(now), length=length)[0])

            return loop

        def if_needed(loop: Callable) -> Callable:
            is_needed = lambda now: largest_in_batch(goes_on(now).astype(np.int32)) > 0
            return jax.checkpoint(lambda now: cond(is_needed(now), lambda: loop(now), lambda: now))

        start = jax.tree.map(jnp.asarray, start)
        loop = repeated(one_turn, _LOOP_LEVELS[-1])
        for length in _LOOP_LEVELS[:-1]:
            loop = repeated(if_needed(loop), length)
        return loop(start)


def _decisions(equation: JaxprEqn, operands: list[Array], results: list) -> list[tuple]:
    """The outcomes and the margins at a site."""
    name, params, x = equation.primitive.name, equation.params, operands[0]
    signs = lambda *values: [(jnp.sign(value), value) for value in values]
    from_whole = lambda x: x - frozen(jnp.round(x))
    if jnp.iscomplexobj(x):
        return signs(x.real, x.imag)
    if name in _COMPARISONS:
        return [(results[0], x - operands[1])]
    if params.get("axes") == ():  # a reduction over nothing
        return []
    if name in _ORDERINGS | {"reduce_max", "reduce_min"}:
        return [_ordering(name, params, x)]
    if name in ("max", "min", "clamp"):
        return [(a < b, a - b) for a, b in itertools.pairwise(operands)]
    if name == "bitcast_convert_type":  # the bits that are read are the sign and the exponent
        exponent = jnp.log2(jnp.abs(x))
        return [*signs(x), (jnp.floor(exponent), from_whole(exponent))]
    if name == "rem":
        return [(jnp.round((x - results[0]) / operands[1]), from_whole(x / operands[1]))]
    if name == "sign":
        return [(results[0], x)]
    if name == "round":
        return [(results[0], from_whole(x + 0.5))]
    if name in ("floor", "ceil") or (name in _CASTS and kind_of(equation.outvars[0]) != "b"):
        return [(results[0], from_whole(x))]
    if name in ("div", "mul", "pow"):
        return signs(*operands)
    if name in _DOMAINS:
        return signs(_DOMAINS[name](x))
    return signs(jnp.cos(x) if name == "tan" else x)


def _ordering(name: str, params: dict, keys: Array) -> tuple[Array, Array]:
    """Which key has each rank that is asked for, and its lead over the next."""
    if axes := params.get("axes"):
        keys = jnp.moveaxis(keys if name.endswith("max") else -keys, axes, range(len(axes)))
        keys = lax.collapse(keys, 0, len(axes))
        best = lax.argmax(keys, 0, np.int32)
        is_best = lax.broadcasted_iota(np.int32, keys.shape, 0) == best[None]
        return best, keys.max(axis=0) - jnp.where(is_best, -np.inf, keys).max(axis=0)
    axis = next(
        (params[p] for p in ("dimension", "reduction_dimension", "axis") if p in params), -1
    )
    is_falling = name != "sort" and params.get("is_max_k", True)
    keys = jnp.moveaxis(-keys if is_falling else keys, axis, -1)
    places = lax.broadcasted_iota(np.int32, keys.shape, keys.ndim - 1)
    keys, places = lax.sort((keys, places), num_keys=1)
    ranks = np.s_[..., : params.get("k")]
    return places[..., :-1][ranks], jnp.diff(keys)[ranks]
