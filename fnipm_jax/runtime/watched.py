"""One long solve, run a slice at a time so that the host can show its progress and stop it.

Each slice runs the compiled loop of the careful attempt. It scales the data again, and its iterates are those
of an unbroken solve.
"""

import functools
import sys
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from fnipm_jax.ipm.careful.loop import CarefulCarry, CarefulLoop
from fnipm_jax.runtime import calls, interrupts, lanes, programs, shards, xla
from fnipm_jax.runtime.planner import choose
from fnipm_jax.runtime.signature import Arguments, Signature

SLICE_SECONDS = 1.0
"""A slice lasts about this long, or one iteration."""


class Interrupted(UserWarning):
    """Ctrl-C has stopped a solve, which returns its best iterate."""


@programs.watch.cached
def sliced_program(signature: Signature, device: Any) -> tuple[Any, CarefulCarry]:
    """From (arguments, carry, passes) to (result, carry, unfinished); and the shapes of that carry.

    A carry of zeros stands for the beginning. The call uses up its carry, and its result is zero until the end.
    """
    plan = choose(signature.request, 1, device.platform, True)

    def first(loop: CarefulLoop, passes: Array) -> CarefulCarry:
        return loop.first()._replace(steps_left=passes)

    @xla.tracing_for(device.platform)
    def advance(arguments: Arguments, saved: CarefulCarry, passes: Array) -> tuple[Any, CarefulCarry, Array]:
        tile = lanes.one_lane(arguments)
        loop, begun = signature.careful(signature.prepare(plan, tile)), saved.due[0] != 0
        carry = jax.tree.map(functools.partial(jnp.where, begun), saved, first(loop, passes))
        end = loop.run(carry._replace(steps_left=passes))

        def reported() -> Any:
            return arguments[0].report(
                lanes.only_lane(signature.finish(loop.prepared, tile, loop.answer(end), False))
            )

        return lax.cond(end.unfinished, lambda: lanes.blank(reported), reported), end, end.unfinished

    def example(arguments: Arguments) -> CarefulCarry:
        return first(signature.careful(signature.prepare(plan, lanes.one_lane(arguments))), jnp.int32(0))

    shapes = jax.eval_shape(example, signature.member)

    def in_calls(*given: Any) -> Any:
        return calls.in_calls(advance, given)(*given)

    program = jax.jit(in_calls if device.platform == "cpu" else advance, donate_argnums=1)
    return program.lower(signature.member, shapes, np.int32(0)).compile(), shapes


def solve_watched(signature: Signature, arguments: Arguments, time_limit: float | None) -> Any:
    """The result of one problem. At the time limit or on Ctrl-C, it ends as `max_iter` would."""
    leaves = jax.tree.leaves(arguments)
    with jax.default_device(device := shards.device_of(leaves)):
        # One problem cannot be split among devices, so arrays that are sharded pass through the host.
        return _solve_on(device, signature, jax.device_get(arguments), time_limit)


def _solve_on(device: Any, signature: Signature, arguments: Arguments, time_limit: float | None) -> Any:
    programs.watch.make_room()
    advance, shapes = sliced_program(signature, device)
    problem, settings, start = jax.device_put(arguments)
    saved = jax.tree.map(lambda leaf: jax.device_put(np.zeros(leaf.shape, leaf.dtype), may_alias=False), shapes)
    deadline, length = time.perf_counter() + (np.inf if time_limit is None else time_limit), 2
    if time_limit == 0:
        settings = settings._replace(max_iter=np.zeros((), np.int32))
    shown = sys.stderr is not None and sys.stderr.isatty()
    line = tqdm(bar_format="solving: {elapsed}{postfix}", disable=not shown, leave=False, delay=SLICE_SECONDS)
    with interrupts.noted() as interrupted, line:
        while True:
            began = time.perf_counter()
            result, saved, unfinished = advance((problem, settings, start), saved, np.int32(length))
            if not unfinished:
                break
            del result
            now, state = time.perf_counter(), saved.state
            with np.errstate(all="ignore"):  # κ/τ is close to the μ of the iterate that the point stands for
                mu = (np.array(state.point.kappa) / np.array(state.point.tau))[0]
            line.set_postfix_str(
                f"iteration {np.array(state.iterations)[0]}" + (f", mu {mu:.1e}" if mu else ""), False
            )
            line.update()
            if interrupted.is_set() or now >= deadline:
                settings = settings._replace(max_iter=np.zeros((), np.int32))
            fitting = length * min(SLICE_SECONDS, deadline - now) / (now - began)
            length = int(np.clip(fitting, 1, 8 * length))
    if interrupted.is_set():
        warnings.warn("Ctrl-C stopped the solve at its best iterate", Interrupted, stacklevel=2)
    return result
