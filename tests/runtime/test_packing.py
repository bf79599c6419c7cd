import chex
import jax
import numpy as np
import pytest

from jade.runtime.packing import LARGE, Packed


@pytest.mark.parametrize("leading", [0, 1])
def test_a_parcel_joins_small_arrays_and_opens_to_what_went_in(leading):
    rng = np.random.default_rng(0)
    shapes = [(3,), (3, 0), (3, 2, 5), (3, 1)]
    tree = {kind: [(9 * rng.random(s)).astype(kind) for s in shapes] for kind in "?bilefd"}
    tree["edges"] = [np.array([np.nan, -np.inf, 5e-324]), np.array([0, 2**31, 2**32 - 1], "u4")]
    tree["complex"], tree["large"] = np.full(3, 1j), rng.random((3, LARGE))
    parcel = Packed(tree, leading)
    assert len(jax.tree.leaves(parcel)) == 3
    assert parcel.open()["large"] is tree["large"]
    for opened in (
        jax.jit(Packed.open)(parcel),
        jax.device_get(jax.jit(lambda tree: Packed(tree, leading))(tree)).open(),
    ):
        chex.assert_trees_all_equal(opened, tree, strict=True)
