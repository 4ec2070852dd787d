"""A loop that ends early, in a fast form and in one that JAX can differentiate in reverse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# (unfinished, step, state, most steps) to the last state.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any, int], Any]


def fast_loop(
    unfinished: Callable[[Any], Any], step: Callable[[Any], Any], state: Any, most: int
) -> Any:
    return jax.lax.while_loop(
        lambda counted: (counted[0] < most) & unfinished(counted[1]),
        lambda counted: (counted[0] + 1, step(counted[1])),
        (jnp.int32(0), state),
    )[1]


def differentiable_loop(
    unfinished: Callable[[Any], Any], step: Callable[[Any], Any], state: Any, most: int
) -> Any:
    """It keeps only the state of each step, and computes the rest again for the gradient."""

    @jax.checkpoint
    def step_or_wait(state: Any, _: None) -> tuple[Any, None]:
        return jax.lax.cond(unfinished(state), step, lambda state: state, state), None

    return jax.lax.scan(step_or_wait, state, length=most)[0]
