"""The adversarial stage, which follows a model's ordinary training in the same run."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Int

from jaxfill.models.batch import Batch, Scalar, Terms
from jaxfill.models.network import Weights
from jaxfill.training import optimiser
from jaxfill.training.masks import Draw
from jaxfill.training.step import State, Steps


class AdversarialSteps(Steps):
    """A step updates one side. The critic warms up alone, and then the sides take turns."""

    def train_at(self, step: int) -> Any:
        return self.train if step <= self._total else self.contest

    def _compile(self) -> None:
        super()._compile()
        self.contest = self._as_training_step(self._contest)

    def _sides(self) -> dict[str, tuple[list[str], optax.GradientTransformation]]:
        rules, names = self._config.adversarial, sorted(self._network.parameters)
        critic = [name for name in names if name.startswith("critic.")]
        generator = [name for name in names if name not in critic]
        return {
            side: (own, optimiser.adamw(self._config.optimiser, rate, self._network))
            for side, own, rate in (
                ("critic", critic, rules.critic_rate),
                ("generator", generator, rules.generator_rate),
            )
        }

    def _init(self, inherited: Weights) -> State:
        state = super()._init(inherited)
        moments = {
            side: adam.init({name: state.weights[name] for name in names})
            for side, (names, adam) in self._sides().items()
        }
        return state._replace(optimiser=state.optimiser | moments | {"is_warm": jnp.array(False)})

    def _contest(
        self, state: State, batch: Batch, requests: Int[Array, " batch"], draw: Draw
    ) -> tuple[State, Terms]:
        rules, turn = self._config.adversarial, state.step - self._total
        is_warm = state.optimiser["is_warm"]
        generator_moves = is_warm & (turn % (rules.critic_turns + 1) == rules.critic_turns)
        moved, terms = jax.lax.cond(
            generator_moves,
            lambda: self._move("generator", state, batch, draw),
            lambda: self._move("critic", state, batch, draw),
        )
        # A critic that is fooled already has nothing to teach.
        waits = generator_moves & (terms["belief_in_fill"] >= rules.generator_below)
        moved = jax.tree.map(lambda old, new: jnp.where(waits, old, new), state, moved)
        is_warm |= (terms["belief_in_fill"] < rules.warm_below) | (turn + 1 >= rules.warm_steps)
        moved = State(state.step + 1, moved.weights, moved.optimiser | {"is_warm": is_warm})
        terms |= {"generator_moved": generator_moves & ~waits, "request": requests.max()}
        return moved, terms

    def _move(self, side: str, state: State, batch: Batch, draw: Draw) -> tuple[State, Terms]:
        def loss(model: Any, truth: Batch, hidden: Array, key: Array) -> tuple[Scalar, Terms]:
            assert self._network.recipe.contest
            terms = self._network.recipe.contest(model, truth, hidden)
            return terms[f"{side}_loss"], terms

        return self._update(state, batch, draw, side, *self._sides()[side], loss)
