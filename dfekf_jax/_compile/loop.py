"""A loop of unknown length that has derivatives of every order, in both modes.

Each turn first chooses a *move*, such as a step size, and then takes it. Under differentiation the
moves are constants, and a turn that took none is left out. Reverse mode keeps a few dozen
checkpoints, and takes the moves between them again, so it costs nothing for turns that never come.
In step control, a turn is a tried step and a move an accepted one. Reverse mode repeats only the
tries from the first accepted step to the last but one, as the forward pass has stored the
controller before the first, and the last step's size. An interval of one step repeats none.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .buffers import buffer_from
from .forward import forward_only
from .operation import Arrays, Operation, Tangents, linear, with_changes
from .tracing import hoist, vary_like

Control = TypeVar("Control")
State = TypeVar("State")
Move = TypeVar("Move")

# Checkpoints at each level. A move is taken again once for each level that the loop reaches.
_DIGIT_BITS = 4
_RADIX = 2**_DIGIT_BITS


def loop(
    running: Callable[[Control], Array],
    turn: Callable[[Control, State], tuple[Control, State, Move, Array]],
    take: Callable[[State, Move], State],
    control: Control,
    state: State,
    limit: int,
) -> tuple[Control, State]:
    """Call `turn` while any entry of `running(control)` holds, and at most `limit` times.

    `turn` returns the new control and state, its move, and whether that changed anything. The new
    state must equal `take(state, move)`, which alone is differentiated. Under `vmap` the loop goes
    on while any member is running, so a turn must leave the others as they are.
    """
    control, state = vary_like((control, state), control, state)
    if forward_only.value:

        def once(carry: tuple[Control, State]) -> tuple[Control, State]:
            control, state, _, _ = turn(*carry)
            return lax.stop_gradient(control), state

        return lax.while_loop(lambda c: eqxi.unvmap_any(running(c[0])), once, (control, state))
    flat_turn, turn_inputs, _, outputs = hoist(turn, control, state)
    controls, states, moves, _ = (child.num_leaves for child in outputs.children())
    move = jax.eval_shape(lambda: outputs.unflatten(flat_turn(turn_inputs)))[2]
    flat_take, take_inputs, _, _ = hoist(take, state, move)
    fixed = turn_inputs[: len(turn_inputs) - controls - states]
    parameters = take_inputs[: len(take_inputs) - states - moves]
    structure = jax.tree.structure(control)

    def turn_on_lists(c: _Inputs, control: Arrays, state: Arrays) -> tuple:
        found = flat_turn([*c.fixed, *control, *state])
        joint = controls + states
        return found[:controls], found[controls:joint], found[joint:-1], found[-1]

    flat = _Loop(
        lambda control: eqxi.unvmap_any(running(jax.tree.unflatten(structure, control))),
        turn_on_lists,
        lambda parameters, state, move: flat_take([*parameters, *state, *move]),
        limit,
    )
    inputs = _Inputs(fixed, jax.tree.leaves(control), parameters, jax.tree.leaves(state))
    results = flat.run(inputs)
    return jax.tree.unflatten(jax.tree.structure((control, state)), results)


class _Inputs(NamedTuple):
    fixed: Arrays  # what `turn` closes over
    control: Arrays
    parameters: Arrays  # what `take` closes over
    state: Arrays
    moves: tuple[Array, Arrays] | None = None  # once the loop has run: their count, and the last


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _floats(arrays: Arrays) -> dict[int, Array]:
    return {i: array for i, array in enumerate(arrays) if _is_float(array)}


def _select(flag: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, other)


# What varies under differentiation: some of the parameters and the state's floats, by position.
_Varying = tuple[dict[int, Array], dict[int, Array]]


@dataclasses.dataclass(frozen=True)
class _Loop:
    """`loop` on lists of arrays, with no closures."""

    running: Callable[[Arrays], Array]
    turn: Callable[[_Inputs, Arrays, Arrays], tuple]
    take: Callable[[Arrays, Arrays, Arrays], Arrays]
    limit: int

    def run(self, inputs: _Inputs, counted: bool = False) -> Arrays:
        """The leaves of the final control and state.

        If `counted`, there follow those of the number of moves, of the last move, and of the
        control from which the first move was chosen.
        """
        arrays, structure = jax.tree.flatten(inputs)

        def forwards(arrays: Arrays) -> Arrays:
            x = jax.tree.unflatten(structure, arrays)

            def turn(carry: tuple) -> tuple:
                control, state, move, moved = self.turn(x, *carry[:2])
                if not counted:
                    return control, state, None
                count, last, first = carry[2]
                first, last = _select(count == 0, carry[0], first), _select(moved, move, last)
                return control, state, (count + moved, last, first)

            moves = (jnp.int32(0), self._no_move(x), x.control) if counted else None
            start = x.control, x.state, vary_like(moves, x.state)
            return jax.tree.leaves(lax.while_loop(lambda c: self.running(c[0]), turn, start))

        def jvp(arrays: Arrays, tangents: Tangents) -> tuple[Arrays, Tangents]:
            x, dx = jax.tree.unflatten(structure, arrays), jax.tree.unflatten(structure, tangents)
            results, end = self.run(x, counted=True), len(x.control) + len(x.state)
            (count, *last), first = results[end : -len(x.control)], results[-len(x.control) :]
            slopes = self.push(x._replace(control=first, moves=(count, last)), _varying(x, dx))
            results = results if counted else results[:end]
            return results, [slopes.get(i - len(x.control)) for i in range(len(results))]

        return Operation(forwards, jvp)(arrays)

    def _no_move(self, x: _Inputs) -> Arrays:
        move = jax.eval_shape(self.turn, x, x.control, x.state)[2]
        return [jnp.zeros(leaf.shape, leaf.dtype) for leaf in move]

    def _take_varying(
        self, x: _Inputs, state: Arrays, move: Arrays
    ) -> Callable[[_Varying], Arrays]:
        return lambda v: self.take(
            with_changes(x.parameters, v[0]), with_changes(state, v[1]), move
        )

    def push(self, x: _Inputs, tangents: _Varying) -> dict[int, Array]:
        """The tangents of the last state's floats."""
        moving = tuple(tangents[0])
        return linear(
            self._push, lambda x, ct: self.pull(x, moving, ct), lambda x, v: v[1], x, tangents
        )

    def _push(self, x: _Inputs, tangents: _Varying) -> dict[int, Array]:
        def take(carry: tuple, move: Arrays) -> tuple:
            state, slopes = carry
            at = {i: x.parameters[i] for i in tangents[0]}, _floats(state)
            state, found = jax.jvp(
                self._take_varying(x, state, move), (at,), ((tangents[0], slopes),)
            )
            return state, {i: found[i] for i in slopes}

        def turn(control: Arrays, carry: tuple) -> tuple:
            control, _, move, moved = self.turn(x, control, carry[0])
            return control, take(carry, move), move, moved

        return loop(self.running, turn, take, x.control, (x.state, tangents[1]), self.limit)[1][1]

    def pull(self, x: _Inputs, moving: tuple[int, ...], cotangents: dict[int, Array]) -> _Varying:
        """The transpose of `push`."""

        def curvature(at: tuple, direction: _Varying) -> _Varying:
            """The Hessian of `cotangents · state` along a direction. It is its own transpose."""
            x, cotangents = at

            def slopes(v: _Varying) -> dict[int, Array]:
                moved = x._replace(
                    parameters=with_changes(x.parameters, v[0]), state=with_changes(x.state, v[1])
                )
                return self.push(moved, direction)

            here = {i: x.parameters[i] for i in direction[0]}, _floats(x.state)
            return jax.vjp(slopes, here)[1](cotangents)[0]

        def jvp(x: _Inputs, cotangents: PyTree, dx: _Inputs, d_cotangents: PyTree) -> _Varying:
            direction = _varying(x, dx, also=moving)
            bent = linear(curvature, curvature, lambda _, v: v, (x, cotangents), direction)
            bent = {i: bent[0][i] for i in moving}, bent[1]
            return jax.tree.map(jnp.add, bent, self.pull(x, moving, d_cotangents))

        def stand_in(x: _Inputs, cotangents: dict[int, Array]) -> _Varying:
            return {i: x.parameters[i] for i in moving}, cotangents

        return linear(
            lambda x, ct: self._pull(x, moving, ct), self.push, stand_in, x, cotangents, jvp
        )

    def _pull(self, x: _Inputs, moving: tuple[int, ...], cotangents: dict[int, Array]) -> _Varying:
        """Move number `p` is kept at the level of `p`'s trailing zero digits, by its next digit."""
        assert x.moves is not None
        levels = max(-(-self.limit.bit_length() // _DIGIT_BITS), 1)

        def level_of(p: Array) -> Array:
            zeros = lax.population_count((p - 1) & ~p)
            return jnp.where(p > 0, lax.div(zeros, jnp.int32(_DIGIT_BITS)), 0)

        def slot_of(p: Array) -> Array:
            digit = (p >> _DIGIT_BITS * level_of(p)) & (_RADIX - 1)
            return (level_of(p) * _RADIX + digit).astype(jnp.uint32)

        def recall(kept: PyTree, p: Array) -> PyTree:
            return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, slot_of(p), 0, False), kept)

        def keep(kept: PyTree, p: Array, entry: PyTree) -> PyTree:
            put = lax.dynamic_update_index_in_dim
            return jax.tree.map(lambda a, new: put(a, new, slot_of(p), 0), kept, entry)

        def only_last_is_left(left: Array) -> Array:
            """`left` counts the moves down on the first way forwards. Later it is below one."""
            return eqxi.unvmap_all(left == 1)

        def forwards(carry: tuple) -> tuple:
            p, control, state, kept, left = carry
            after, moved_to, move, moved = self.turn(x, control, state)
            kept = keep(kept, p, (control, state, move))
            return p + eqxi.unvmap_any(moved), after, moved_to, kept, left - moved

        def backwards(carry: tuple) -> tuple:
            first, end, kept, left, (sums, cotangents) = carry
            p, _, state, kept, left = lax.while_loop(
                lambda c: (c[0] < end) & self.running(c[1]) & ~only_last_is_left(c[4]),
                forwards,
                (first, *recall(kept, first)[:2], kept, left),
            )
            is_last = only_last_is_left(left)
            p, any_move = jnp.where(is_last, p, jnp.maximum(p - 1, 0)), is_last | (p > 0)
            state, move = _select(is_last, (state, last), recall(kept, p)[1:])
            take = self._take_varying(x, state, move)
            at = {i: x.parameters[i] for i in moving}, _floats(state)
            ((more, earlier),) = jax.vjp(lambda v: _floats(take(v)), at)[1](cotangents)
            pulled = jax.tree.map(jnp.add, sums, more), earlier
            pulled = _select(any_move, pulled, (sums, cotangents))
            stride = jnp.where(level_of(p) > 0, 1 << _DIGIT_BITS * level_of(p), 0)
            return p - stride, p, kept, jnp.zeros_like(left), pulled

        count, last = x.moves
        kept = jax.tree.map(lambda a: buffer_from(a, levels * _RADIX), (x.control, x.state, last))
        sums = {i: jnp.zeros_like(x.parameters[i]) for i in moving}
        start = vary_like((jnp.int32(0), jnp.int32(self.limit), kept, count), x.state)
        return lax.while_loop(lambda c: c[1] > 0, backwards, (*start, (sums, cotangents)))[4]


def _varying(x: _Inputs, dx: _Inputs, also: tuple[int, ...] = ()) -> _Varying:
    """The tangents that are given, with zeros for the rest of the state and for `also`."""

    def filled(arrays: Arrays, tangents: Arrays, chosen: PyTree) -> dict[int, Array]:
        return {
            i: jnp.zeros_like(arrays[i]) if tangents[i] is None else tangents[i] for i in chosen
        }

    moving = {i for i, tangent in enumerate(dx.parameters) if tangent is not None}.union(also)
    return filled(x.parameters, dx.parameters, moving), filled(x.state, dx.state, _floats(x.state))
