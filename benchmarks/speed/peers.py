"""The peers' side of each row, run in their own environment as their manuals show."""

import json
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from measure import seconds_of, serve, timed, timed_steps

Facts = dict[str, Any]

_MONTAGE = "colin27_1005"
_EPOCH_SECONDS = 2


def gemelli(source: str, out: str, rank: str) -> Facts:
    from gemelli.optspace import OptSpace

    signal, models = np.load(source).astype(float), []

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


def sleepecg(source: str, out: str) -> Facts:
    """Leaves the times of the first lead's beats in `out`."""
    from sleepecg import detect_heartbeats

    leads, sfreq = itemgetter("signal", "sfreq")(np.load(source))
    np.save(out, detect_heartbeats(leads[0], float(sfreq)) / sfreq)
    return timed(lambda: [detect_heartbeats(lead, float(sfreq)) for lead in leads])


def torch_bdc(shared: str, ours: str, form: str, attention_dropout: str) -> Facts:
    """The plain form is eager float32, as PyTorch has it. The others are compiled bfloat16."""
    import torch
    from torch_bdc import Bdc

    facts = json.loads(ours)
    given, is_fast = _tensors(shared, facts), form != "plain"
    options = facts["options"] | {"attention_dropout": float(attention_dropout)}
    model = Bdc(options, form, given["signal"]).to(given["signal"].device)
    names = {name: name.replace("encoder.", "").replace("query_key.", "") for name in given}
    model.load_state_dict(_as_state({names[name]: array for name, array in given.items()}))
    difference = _difference(_exactly(model, given["signal"]), given["output"])
    signal = given["signal"].repeat(facts["batch_size"], 1, 1)

    def loss() -> Any:
        hidden = (torch.rand_like(signal[..., ::5]) < 0.3).repeat_interleave(5, dim=2)
        hidden = hidden[..., : signal.shape[2]]
        with torch.autocast(signal.device.type, torch.bfloat16, enabled=is_fast):
            estimate = model(signal * ~hidden)
        return ((estimate - signal) * hidden).square().sum() / len(signal)

    # Without `fullgraph`, what cannot be compiled would silently run eagerly.
    step = torch.compile(loss, dynamic=False, fullgraph=True) if is_fast else loss
    return _timed_steps(model, step, fuses=is_fast) | {"difference": difference}


def torch_cnnae(shared: str, ours: str, form: str) -> Facts:
    """Eager, and with the arithmetic of our step. `form` is "loop" or "joined"."""
    import torch
    from torch_cnnae import MultiCnnae, losses, own_layers

    facts = json.loads(ours)
    given, counts = _tensors(shared, facts), facts["counts"]
    device, people = given["signal"].device, list(enumerate(counts))
    model = MultiCnnae(facts["options"], counts, form == "joined").to(device)
    model.load_state_dict(_as_state(given) | own_layers(given, counts))
    signals = [given["signal"][person, None, :count] for person, count in people]
    differences = []
    for (person, count), (heads, code) in zip(people, _exactly(model, signals), strict=True):
        differences += [
            _difference(heads[0, 0], given["output"][person, :count]),
            _difference(losses(heads, code, signals[person]), given["losses"][person]),
        ]
    size, is_half = facts["batch_size"], "bfloat16" in facts["arithmetic"]
    truths = [x.repeat(len(range(i, size, len(counts))), 1, 1) for i, x in enumerate(signals)]
    torch.set_float32_matmul_precision("high" if "TF32" in facts["arithmetic"] else "highest")

    def loss() -> Any:
        shown = [x * (torch.rand_like(x[..., :1]) > 0.075) for x in truths]
        with torch.autocast(device.type, torch.bfloat16, enabled=is_half):
            outputs = model(shown)
        pairs = zip(outputs, truths, strict=True)
        return sum(losses(x.float(), code.float(), y).sum() for (x, code), y in pairs) / size

    return _timed_steps(model, loss, fuses=True) | {"difference": max(differences)}


def pypots(shared: str, ours: str) -> Facts:
    import torch
    from pypots.imputation import BRITS

    facts = json.loads(ours)
    given = _tensors(shared, facts)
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
    batch = inputs(facts["batch_size"])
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


def _tensors(path: str, ours: Facts) -> dict[str, Any]:
    """On the kind of device that our step had."""
    import torch

    device = "cuda" if ours["platform"] == "gpu" else "cpu"
    if ours["platform"] != "cpu" and not torch.cuda.is_available():
        raise RuntimeError(f"PyTorch {torch.__version__} finds no GPU. Install its CUDA build.")
    torch.manual_seed(0)
    return {name: torch.as_tensor(array, device=device) for name, array in np.load(path).items()}


def _as_state(ours: dict[str, Any]) -> dict[str, Any]:
    """The weights of our layers, with PyTorch's names and order of axes."""

    def turned(array: Any) -> Any:
        if array.ndim == 4:  # (group, tap, in, out)
            return array.permute(0, 3, 2, 1).flatten(0, 1)
        return array.permute(list(reversed(range(array.ndim))))

    return {
        name.replace("kernel", "weight").replace("scale", "weight"): turned(array)
        for name, array in ours.items()
        if "." in name
    }


def _exactly(model: Any, inputs: Any) -> Any:
    """Without the TF32 that PyTorch's convolutions have by default."""
    import torch

    with torch.no_grad(), torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        return model.eval()(inputs)


def _difference(theirs: Any, ours: Any) -> float:
    return float(((theirs - ours).abs().max() / ours.abs().max()).detach())


def _timed_steps(model: Any, loss: Callable[[], Any], fuses: bool = False) -> Facts:
    import torch

    weights = list(model.train().parameters())
    adam, is_cpu = torch.optim.Adam(weights, 1e-3, fused=fuses or None), weights[0].is_cpu
    torch.backends.cudnn.benchmark = True
    if not is_cpu:
        torch.cuda.reset_peak_memory_stats()

    def step() -> None:
        adam.zero_grad()
        loss().backward()
        adam.step()

    facts: Facts = timed_steps(step, (torch.cpu if is_cpu else torch.cuda).synchronize, is_cpu)
    if not all(weight.isfinite().all() for weight in weights):
        raise ArithmeticError("the peer's weights are no longer finite")
    return facts | {
        "parameters": sum(weight.numel() for weight in weights),
        "device_bytes": 0 if is_cpu else torch.cuda.max_memory_allocated(),
        "torch": torch.__version__,
    }


if __name__ == "__main__":
    serve(globals())
