import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfill.models import attention
from jaxfill.models.dropout import dropout


def heads(length, seed=0):
    return tuple(np.random.default_rng(seed).normal(size=(3, 2, length, 2, 8)).astype(np.float32))


@pytest.mark.parametrize(("length", "reach", "dilation"), [(101, 5, 4), (9, 20, 3), (700, 300, 1)])
def test_sliding_attention_equals_masked_dense_attention(length, reach, dilation):
    visible = np.zeros((length, length), bool)
    for query in range(length):
        keys = query + dilation * np.arange(-reach, reach + 1)
        visible[query, keys[(keys >= 0) & (keys < length)]] = True

    def with_gradients(function):
        def both(*arrays):
            mixed, pull_back = jax.vjp(function, *arrays)
            return mixed, *pull_back(heads(length, seed=1)[0])

        return jax.jit(both)(*heads(length))

    found = with_gradients(lambda *arrays: attention.sliding(*arrays, reach, dilation))
    expected = with_gradients(lambda *arrays: jax.nn.dot_product_attention(*arrays, mask=visible))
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


def test_the_fused_kernel_gets_the_same_problem_unless_weights_are_dropped(monkeypatch):
    expected, asked = attention.sliding(*heads(50), 5, 2), []
    library = jax.nn.dot_product_attention

    def fused(*arrays, mask, implementation):
        asked.append(implementation)
        return library(*arrays, mask=mask)

    assert not attention._can_fuse(*(jnp.asarray(x, jnp.bfloat16) for x in heads(50)[:2]))
    monkeypatch.setattr(attention, "_can_fuse", lambda *_: True)
    monkeypatch.setattr(jax.nn, "dot_product_attention", fused)
    attention.sliding(*heads(50), 5, 2, 0.1, jax.random.key(0))
    assert not asked
    np.testing.assert_allclose(attention.sliding(*heads(50), 5, 2), expected, atol=1e-5)
    assert set(asked) == {"cudnn"}


def test_dropout_s_masks_have_the_rate_and_are_independent():
    keys = jax.random.split(jax.random.key(0), 2)
    one, other = (np.asarray(dropout(np.ones((500, 512), np.float32), 0.2, key)) for key in keys)
    assert set(np.unique(one)) == {0, 1.25}
    assert np.mean(one == 0) == pytest.approx(0.2, abs=0.003)
    for related in (other, np.roll(one, 1, axis=0), np.roll(one, 1, axis=1)):
        assert abs(np.corrcoef(one.ravel(), related.ravel())[0, 1]) < 0.01
