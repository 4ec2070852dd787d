"""The peers' side of each row, run in their own environment as their manuals show."""

from typing import Any

import numpy as np
from measure import seconds_of, serve, timed

Facts = dict[str, Any]

_MONTAGE = "colin27_1005"
_EPOCH_SECONDS = 2


def gemelli(source: str, out: str, rank: str) -> Facts:
    from gemelli.optspace import OptSpace

    signal, models = np.load(source), []

    def complete() -> None:
        for block in np.split(signal, signal.shape[1] // 120, axis=1):
            left, core, right = OptSpace(int(rank), 50, 1e-6).solve(block.copy())
            models.append(left @ core @ right.T)

    seconds = seconds_of(complete)
    np.save(out, np.concatenate(models, axis=1))
    return {"seconds": seconds}


def mne_spline(source: str, out: str, bads: str) -> None:
    import mne

    raw = mne.io.read_raw_edf(source, preload=True)
    raw.set_montage(_MONTAGE, match_case=False)
    raw.info["bads"] = bads.split(",")
    raw.interpolate_bads().export(out, overwrite=True)


def autoreject(source: str, out: str) -> Facts:
    """An epoch that it drops becomes NaN."""
    import mne
    from autoreject import AutoReject

    given, cleaned = dict(np.load(source)), []
    info = mne.create_info(given["names"].tolist(), float(given["sfreq"]), "eeg")
    raw = mne.io.RawArray(given["signal"], info).set_montage(_MONTAGE, match_case=False)

    def clean() -> None:
        epochs = mne.make_fixed_length_epochs(raw, _EPOCH_SECONDS, preload=True)
        cleaned.append(AutoReject(random_state=0, verbose=False).fit_transform(epochs))

    seconds, size = seconds_of(clean), _EPOCH_SECONDS * int(given["sfreq"])
    whole = np.full((len(raw.ch_names), raw.n_times // size, size), np.nan)
    whole[:, cleaned[0].selection] = cleaned[0].get_data().swapaxes(0, 1)
    np.save(out, whole.reshape(len(whole), -1))
    return {"seconds": seconds}


def torch_bdc(shared: str) -> Facts:
    import torch
    from torch_bdc import Bdc

    given = _tensors(shared)
    model = Bdc().to(given["signal"].device)
    model.take(given)
    difference = _difference(model.eval()(given["signal"]), given["output"])
    signal = given["signal"].repeat(int(given["size"]), 1, 1)

    def loss() -> Any:
        hidden = (torch.rand_like(signal[..., ::5]) < 0.3).repeat_interleave(5, dim=2)
        return ((model(signal * ~hidden) - signal) * hidden).square().sum()

    return _timed_steps(model, loss) | {"difference": difference}


def pypots(shared: str) -> Facts:
    import torch
    from pypots.imputation import BRITS

    given = _tensors(shared)
    signal, seen = given["signal"].mT, 1.0 * ~given["missing"].mT
    width = len(given["forward.decay.bias"])
    model = BRITS(signal.shape[1], 1, width, device=signal.device, verbose=False).model
    for own, name in ((model.model.rits_f, "forward"), (model.model.rits_b, "backward")):
        _take_direction(own, {k.removeprefix(f"{name}."): v for k, v in given.items()})

    def direction(signal: Any, seen: Any, size: int) -> dict[str, Any]:
        time = torch.arange(signal.shape[1], device=signal.device)[:, None]
        lags = 1 + time - (time * seen).cummax(dim=1).values
        arrays = {"X": signal, "missing_mask": seen, "deltas": lags}
        return {name: array.repeat(size, 1, 1) for name, array in arrays.items()}

    def inputs(size: int) -> dict[str, Any]:
        backward = direction(signal.flip(1), seen.flip(1), size)
        return {"forward": direction(signal, seen, size), "backward": backward}

    difference = _difference(model(inputs(1))["reconstruction"].mT, given["output"])
    batch = inputs(int(given["size"]))
    facts = _timed_steps(model, lambda: model(batch, calc_criterion=True)["loss"])
    return facts | {"difference": difference}


def _take_direction(rits: Any, ours: dict[str, Any]) -> None:
    """PyPOTS blends in a regression on the other channels. There are none, so it gets no weight."""
    import torch

    theirs = {
        "temp_decay_h.W": ours["decay.kernel"].T,
        "temp_decay_h.b": ours["decay.bias"],
        "hist_reg.weight": ours["predict.kernel"].T,
        "hist_reg.bias": ours["predict.bias"],
        "rnn_cell.weight_ih": ours["cell.dense_i.kernel"].T,
        "rnn_cell.weight_hh": ours["cell.dense_h.kernel"].T,
        "rnn_cell.bias_hh": ours["cell.dense_h.bias"],
        "rnn_cell.bias_ih": 0 * ours["cell.dense_h.bias"],
        "combining_weight.bias": torch.tensor([-20.0]),
    }
    rits.load_state_dict(rits.state_dict() | theirs)


def _tensors(path: str) -> dict[str, Any]:
    import torch

    device = torch.accelerator.current_accelerator(check_available=True) or "cpu"
    return {name: torch.as_tensor(array, device=device) for name, array in np.load(path).items()}


def _difference(theirs: Any, ours: Any) -> float:
    return float(((theirs - ours).abs().max() / ours.abs().max()).detach())


def _timed_steps(model: Any, loss: Any) -> Facts:
    import torch

    adam = torch.optim.Adam(model.train().parameters(), 1e-3)

    def step() -> None:
        adam.zero_grad()
        value = loss()
        value.backward()
        adam.step()
        value.item()  # waits for a GPU

    return timed(step, repeats=3)


if __name__ == "__main__":
    serve(globals())
