import jax

import dfekf_jax as dk


class Scaled(dk.Model):
    def scaled_mean(self, factor):
        return factor * self.initial_mean


def test_a_method_of_a_users_subclass_is_a_pytree():
    def same(t, x, args):
        return x

    model = Scaled(
        drift=same, diffusion=1, observation=same, observation_cov=1, initial_mean=2, initial_cov=1
    )
    leaves = jax.tree.leaves(model.scaled_mean)
    assert any(leaf is model.initial_mean for leaf in leaves)
    assert model.scaled_mean(3) == 6
