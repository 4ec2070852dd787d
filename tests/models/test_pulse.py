import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from support import tiny_config

from jaxfill.core.corpus import Layout, Participant
from jaxfill.models import brits, deepmvi, naomi_order, pulse
from jaxfill.models.batch import Batch
from jaxfill.models.naomi import Naomi
from jaxfill.models.network import Network
from jaxfill.models.query_key import BottleneckDilated, GroupedConv, regrouped

TINY = {"width": 8, "heads": 2, "feedforward": 8, "layers": 1}
MODELS = {
    "vanilla": {"name": "transformer", "query_key": "dense", **TINY},
    "bdc": {"name": "transformer", "groups": 2, "dilations": (1, 2), "reach": 4, **TINY},
    "deepmvi": {"name": "deepmvi", **TINY},
    "brits": {"name": "brits", "width": 8},
    "naomi": {"name": "naomi", "width": 8, "decoder_width": 8, "longest_step": 4},
}


def network(model, channels=1, **options):
    who = Participant("all", ("ECG",) * channels, (None,) * channels)
    return Network(model, Layout("ecg", 100.0, 50, "own", (who,)), **options)


def as_batch(signal):
    signal = np.asarray(signal, np.float32)
    return Batch(
        signal, np.isnan(signal), np.zeros(len(signal), int), np.zeros((*signal.shape[:2], 3))
    )


def shaken(shapes):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda x: 0.4 * rng.normal(size=x.shape).astype(np.float32), shapes)


@pytest.mark.parametrize(
    ("config", "channels", "count"),
    [
        ("vanilla", 1, 2_636_545),
        ("conv9", 1, 4_733_697),
        ("bdc", 1, 3_203_585),
        ("bdc_mimic_ppg", 1, 3_203_585),
        ("bdc_twelve_leads", 12, pytest.approx(11e6, rel=0.02)),
        ("conv127", 12, pytest.approx(273e6, rel=0.01)),
    ],
)
def test_the_papers_parameter_counts(config, channels, count):
    shapes = network(tiny_config(config).model.to_dict(), channels).shapes
    assert sum(array.size for array in shapes.values()) == count


@pytest.mark.parametrize("name", MODELS)
def test_a_result_depends_on_neither_batch_nor_gap_content_nor_unit(name):
    net, rng = network(MODELS[name]), np.random.default_rng(1)
    weights, impute = shaken(net.shapes), jax.jit(net.impute)
    signal = np.where(rng.random((3, 1, 50)) < 0.3, np.nan, rng.normal(size=(3, 1, 50)))
    signal[..., [0, -1]] = np.nan
    batch = as_batch(signal)
    expected = impute(weights, batch)["mean"]
    np.testing.assert_array_equal(expected[~batch.missing], batch.signal[~batch.missing])
    assert np.ptp(expected[0, batch.missing[0]]) > 0.01

    other = as_batch([1000 * signal[0] + 50, signal[1] ** 2, np.full((1, 50), np.nan)])
    found = impute(weights, other._replace(signal=np.nan_to_num(other.signal, nan=1e9)))["mean"]
    np.testing.assert_allclose((found[0] - 50) / 1000, expected[0], atol=1e-3)
    assert np.isnan(found[2]).all()
    assert impute._cache_size() == 1


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_weight_gets_a_finite_gradient_with_bfloat16_remat_and_an_empty_window(name):
    net = network(MODELS[name], channels=2, precision="bfloat16", remat=True)
    signal = np.random.default_rng(1).normal(size=(2, 2, 50))
    signal[1], signal[0, :, :5] = np.nan, np.nan
    batch, hidden = as_batch(signal), np.isfinite(signal) & (np.arange(50) % 7 < 2)

    def loss(weights):
        return net.recipe.loss(net.bind(weights), batch, hidden, jax.random.key(0))[0]

    gradients = jax.jit(jax.grad(loss))(shaken(net.shapes))
    assert all(np.isfinite(gradient).all() for gradient in gradients.values())
    # A transformer normalises its embedding over time, which takes that bias off again.
    cancelled = {"embed.bias"} if MODELS[name]["name"] == "transformer" else set()
    critic = {key for key in gradients if key.startswith("critic.")}  # it has a loss of its own
    assert {key for key, gradient in gradients.items() if not gradient.any()} - cancelled == critic


def test_mode_normalisation_reads_the_observed_samples():
    signal = np.random.default_rng(0).gamma(2, size=1000)
    counts, edges = np.histogram(signal[300:], 50)
    mode = edges[counts.argmax() : counts.argmax() + 2].mean()
    batch = as_batch(signal[None, None])._replace(missing=np.arange(1000)[None, None] < 300)
    for centre, expected in (("mode", mode), ("mean", signal[300:].mean())):
        found = np.ravel(pulse.normalisation(batch, centre))
        assert found == pytest.approx([expected, np.abs(signal[300:] - expected).max()], rel=1e-5)


def test_hidden_blocks_are_zeroed_kept_or_rippled_80_10_10():
    hidden = np.arange(50_000)[None, None] % 10 < 5
    shown = pulse.corrupt(jax.random.key(0), np.ones(hidden.shape), hidden, 0.1, 0.1, block=5)
    blocks = np.reshape(shown, (-1, 10))
    fates = [np.zeros(5), np.ones(5), 1 + 0.1 * np.cos(2 * np.arange(5))]
    shares = [np.isclose(blocks[:, :5], fate).all(axis=1).mean() for fate in fates]
    assert shares == pytest.approx([0.8, 0.1, 0.1], abs=0.015)
    assert (blocks[:, 5:] == 1).all()


@pytest.mark.parametrize(("absolute", "expected"), [(False, 1.25), (True, 1.5)])
def test_the_loss_sums_over_hidden_samples(absolute, expected):
    def silent(signal, *_):
        return 0 * signal

    silent.centre = "mean"
    truth, hidden = as_batch([[[2, -2, 1, -1, 0.0]]]), np.array([[[1, 0, 1, 0, 0]]], bool)
    # Scaled to [1, -1, .5, -.5, 0]; what is shown has a mean of -.5, which the model answers.
    loss, _ = pulse.masked_prediction_loss(silent, truth, hidden, None, absolute=absolute)
    assert float(loss) == pytest.approx(expected + (1 if absolute else 2))


def test_grouped_convolution_and_bdc_s_receptive_field():
    conv = GroupedConv((4, 6), 5, 3, groups=2, rngs=nnx.Rngs(0))
    features = np.random.default_rng(0).normal(size=(2, 30, 4)).astype(np.float32)
    kernel = jnp.concatenate(list(conv.kernel[...]), axis=-1)
    layout = {"dimension_numbers": ("NWC", "WIO", "NWC"), "feature_group_count": 2}
    expected = jax.lax.conv_general_dilated(features, kernel, (1,), "SAME", None, (3,), **layout)
    np.testing.assert_allclose(regrouped(conv(features[:, None]), 1)[:, 0], expected, atol=1e-5)

    bdc = BottleneckDilated(8, 15, (1, 2, 4, 8, 16, 32), 1, remat=False, rngs=nnx.Rngs(0))
    # The statistics come from far away, so that only the convolutions carry the middle.
    seen = np.arange(3000)[None, :, None] < 100
    features = np.random.default_rng(0).normal(size=(1, 3000, 8)).astype(np.float32)
    gradient = jax.jit(jax.grad(lambda x: bdc(x, seen, None)[0, 2000].sum()))(features)
    assert np.ptp(np.flatnonzero(gradient[0, 1000:].any(axis=1))) + 1 == 883


def test_deepmvi_s_local_mean_and_brits_s_lags_skip_gaps():
    signal, missing = np.arange(8.0)[None, None], np.array([[[0, 1, 1, 0, 0, 0, 0, 1]]], bool)
    assert np.ravel(deepmvi.local_mean(signal, missing, 2)).tolist() == [4, 4, 3, 3, 1.5, 1.5, 0, 0]
    assert np.ravel(brits.time_lags(missing)).tolist() == [1, 2, 3, 1, 1, 1, 1, 2]


def naomi_as_described(model, series, gaps):
    """Fills by plain loops, and reads the whole signal backward anew after every fill."""
    series, gaps, length = series.copy(), gaps.copy(), len(series)
    backward, forward, decode = (
        nnx.jit(function)
        for function in (Naomi.read_backward, lambda m, *a: m.forward(*a), Naomi.decode)
    )
    ahead = jnp.zeros(model.forward.shape)
    for here in range(-1, length - 1):
        while gaps[here + 1]:
            known = next((t for t in range(here + 1, length) if not gaps[t]), length)
            level = max(k for k in range(model.levels) if here + 2 * 2**k <= known)
            after = backward(model, series, gaps)[here + 2 * 2**level, -1]
            series[here + 2**level] = decode(model, ahead[-1], after, level)
            gaps[here + 2**level] = False
        ahead = forward(model, ahead, series[here + 1])
    return series


@pytest.mark.parametrize("longest_step", [1, 8])
def test_naomi_s_scan_equals_the_algorithm_as_described(longest_step):
    net = network({**MODELS["naomi"], "longest_step": longest_step})
    model, rng = net.bind(shaken(net.shapes)), np.random.default_rng(0)
    time, fill = np.arange(60), nnx.jit(lambda model, *arrays: model(*arrays))
    for gaps in (rng.random(60) < 0.5, (time > 3) & (time < 49), time != 21):
        series = np.where(gaps, 0, rng.normal(size=60)).astype(np.float32)
        expected = naomi_as_described(model, series[:, None], gaps)[:, 0]
        found = fill(model, series[None, None], gaps[None, None])
        np.testing.assert_allclose(found[0, 0], expected, atol=1e-5)


@pytest.mark.parametrize("levels", [1, 2, 5, 9])
def test_naomi_s_program_is_long_enough_for_any_mask(levels):
    gaps = np.arange(1023) % np.array([[2], [4], [5], [33], [512], [1024]]) > 0
    gaps = np.r_[gaps, np.ones((1, 1023), bool)]
    moves = jax.vmap(lambda each: naomi_order.program(each, levels))(gaps)
    assert moves.advances.sum(axis=1).tolist() == [1023] * 7
    assert moves.fills.sum(axis=1).tolist() == gaps.sum(axis=1).tolist()


def test_naomi_is_taught_what_it_is_later_asked():
    net = network(MODELS["naomi"])
    model, truth = net.bind(shaken(net.shapes)), np.linspace(-1, 1, 20, dtype=np.float32)[:, None]
    gaps = (np.arange(20) >= 5) & (np.arange(20) < 12)  # first filled: 8, by a step of 4
    series = np.where(gaps[:, None], 0, truth)
    filled = model(series.T[None], gaps[None, None])[0, 0, 8]
    assert float(model.taught(series, gaps, truth)[2, 8, 0]) == pytest.approx(
        float(filled), abs=1e-5
    )
