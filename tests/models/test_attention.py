import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfill.models import attention, backend, fused_attention
from jaxfill.models.backend import Backend
from jaxfill.models.dropout import dropout


def heads(length, seed=0):
    return tuple(np.random.default_rng(seed).normal(size=(3, 2, length, 2, 8)).astype(np.float32))


def with_gradients(function, length):
    def both(*arrays):
        mixed, pull_back = jax.vjp(function, *arrays)
        return mixed, *pull_back(heads(length, seed=1)[0])

    return jax.jit(both)(*heads(length))


@pytest.mark.parametrize(("length", "reach", "dilation"), [(101, 5, 4), (9, 20, 3), (700, 300, 1)])
def test_sliding_attention_equals_masked_dense_attention(length, reach, dilation):
    visible = np.zeros((length, length), bool)
    for query in range(length):
        keys = query + dilation * np.arange(-reach, reach + 1)
        visible[query, keys[(keys >= 0) & (keys < length)]] = True
    found = with_gradients(lambda *x: attention.sliding(*x, reach, dilation), length)
    expected = with_gradients(lambda *x: jax.nn.dot_product_attention(*x, mask=visible), length)
    np.testing.assert_allclose(found, expected, atol=2e-5)
    time = np.arange(length)
    np.testing.assert_array_equal(
        attention.in_window(time[:, None] - time, reach, dilation), visible
    )


def test_its_memory_is_linear_in_the_length():
    def scratch_bytes(length):
        gradient = jax.grad(lambda arrays: attention.sliding(*arrays, 64, 4).sum())
        return jax.jit(gradient).lower(heads(length)).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(32_000) < 4.2 * scratch_bytes(8_000)


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
@pytest.mark.parametrize(
    ("length", "reach", "dilation"), [(101, 5, 4), (40, 5, 4), (33, 7, 1), (130, 0, 1)]
)
def test_fused_attention_equals_plain_attention(platform, length, reach, dilation):
    """The kernels' own rounding would hide a key too many, so these are float32."""
    with backend.using(Backend(platform, widest_head=128, is_emulated=True)):
        assert not fused_attention.obstacle(jnp.bfloat16, 8, length, reach, dilation, 0.0)
        found = with_gradients(lambda *x: fused_attention.attend(*x, reach, dilation), length)
    expected = with_gradients(lambda *x: attention.attend(*x, reach, dilation), length)
    np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rate": 0.1}, "attention_dropout=0"),
        ({"dtype": jnp.float32}, "bfloat16"),
        ({"size": 12}, "multiple of 8"),
        ({"size": 256}, "up to 128"),
        ({"length": 39}, "longer than the sliding window"),
    ],
)
def test_what_keeps_attention_from_the_kernel_is_named(change, cause):
    usual = {"dtype": jnp.bfloat16, "size": 8, "length": 40, "reach": 5, "dilation": 4, "rate": 0}
    assert "needs a TPU" in fused_attention.obstacle(**usual)
    with backend.using(Backend("gpu", widest_head=128)):
        assert cause in fused_attention.obstacle(**usual | change)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_dropout_s_masks_have_the_rate_and_are_independent(platform):
    keys = jax.random.split(jax.random.key(0), 2)
    with backend.using(Backend(platform)):
        one, other = (np.asarray(dropout(jnp.ones((500, 512)), 0.2, key)) for key in keys)
    assert set(np.unique(one)) == {0, 1.25}
    assert np.mean(one == 0) == pytest.approx(0.2, abs=0.003)
    for related in (other, np.roll(one, 1, axis=0), np.roll(one, 1, axis=1)):
        assert abs(np.corrcoef(one.ravel(), related.ravel())[0, 1]) < 0.01
