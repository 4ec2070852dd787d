"""Orbax checkpoints, written in the background. The latest and the best are kept."""

from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp
from orbax.checkpoint import checkpoint_managers as policies

from jaxfill.models.network import Weights
from jaxfill.training.step import State
from jaxfill.training.workdir import CHECKPOINTS


def _loss(metrics: dict[str, float]) -> float:
    return metrics["validation_loss"]


class Checkpoints:
    def __init__(self, workdir: Path, read_only: bool = False) -> None:
        best = policies.BestN(
            get_metric_fn=_loss, reverse=True, n=1, keep_checkpoints_without_metrics=False
        )
        options = ocp.CheckpointManagerOptions(
            best_fn=_loss,
            best_mode="min",
            preservation_policy=policies.AnyPreservationPolicy([policies.LatestN(1), best]),
            cleanup_tmp_directories=not read_only,
            create=not read_only,
            read_only=read_only,
        )
        self._manager = ocp.CheckpointManager((workdir / CHECKPOINTS).resolve(), options=options)

    @property
    def latest(self) -> int | None:
        return self._manager.latest_step()

    @property
    def best(self) -> int | None:
        """The step with the least validation loss, if any was validated."""
        return self._manager.best_step()

    def save(self, step: int, state: State, position: int, validation_loss: float | None) -> None:
        items = ocp.args.Composite(
            weights=ocp.args.StandardSave(state.weights),
            optimiser=ocp.args.StandardSave({"step": state.step, "state": state.optimiser}),
            progress=ocp.args.JsonSave({"position": position, "validation_loss": validation_loss}),
        )
        metrics = None if validation_loss is None else {"validation_loss": validation_loss}
        self._manager.save(step, args=items, metrics=metrics, force=True)

    def restore(self, step: int, abstract: State) -> tuple[State, int]:
        """The state, placed as `abstract` says, and the input's position."""
        items = ocp.args.Composite(
            weights=ocp.args.StandardRestore(abstract.weights),
            optimiser=ocp.args.StandardRestore(
                {"step": abstract.step, "state": abstract.optimiser}
            ),
            progress=ocp.args.JsonRestore(),
        )
        stored = self._manager.restore(step, args=items)
        state = State(stored.optimiser["step"], stored.weights, stored.optimiser["state"])
        return state, stored.progress["position"]

    def weights(self, step: int, shapes: dict[str, Any]) -> tuple[Weights, float | None]:
        """The weights on one device, whatever wrote them, and their validation loss."""
        here = jax.sharding.SingleDeviceSharding(jax.local_devices()[0])
        abstract = {
            n: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=here) for n, x in shapes.items()
        }
        items = ocp.args.Composite(
            weights=ocp.args.StandardRestore(abstract), progress=ocp.args.JsonRestore()
        )
        stored = self._manager.restore(step, args=items)
        return stored.weights, stored.progress["validation_loss"]

    def close(self) -> None:
        """Waits for what is still being written."""
        self._manager.close()
