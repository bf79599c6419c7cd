"""Adaptive operator selection: the moves that have made good trials are chosen more often.

Each of the K moves has a running mean q of its trials' rewards. After n more trials with rewards r,

    q ← (q + LEARNING_RATE Σr) / (1 + LEARNING_RATE n)

and the move is chosen by probability matching (see Thierens, 2005):

    p = EVEN_SHARE / K + (1 - EVEN_SHARE) q / Σq

The rewards are Jade's own heuristic, and so are the proven values, which one of the moves copies.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

EVEN_SHARE = 0.5  # of the trials, which all moves share, so that one that begins to pay is noticed
LEARNING_RATE = 0.02  # per trial
SUCCESS_FLOOR = 1e-4  # added to q, so that the moves have equal shares when none succeeds
SLIDING_REWARD = 0.1  # for a good trial that does not dominate its base; one that does earns 1
GAIN_DECAY = 2  # what a proven value's gain is divided by in each generation


class OperatorCredit(NamedTuple):
    """What the trials so far have shown."""

    success: Array  # (K,): q
    proven: Array  # (D,): a value that alone made a trial dominate its base; NaN if there is none
    gain: Array  # (D,): by how much it did so, decayed since

    @staticmethod
    def none(point: Array, moves: int) -> "OperatorCredit":
        return OperatorCredit(
            success=jnp.full(moves, 1 / moves, jnp.float32),
            proven=point + jnp.nan,
            gain=jnp.zeros_like(point),
        )

    def choose_moves(self, draws: Array) -> Array:
        """A move for each of the uniform draws (1, trials)."""
        success = self.success + SUCCESS_FLOOR
        shares = success / success.sum()
        probabilities = EVEN_SHARE / len(shares) + (1 - EVEN_SHARE) * shares
        return (draws > jnp.cumsum(probabilities)[:-1, None]).sum(axis=0, dtype=jnp.int32)

    def updated(
        self, moves: Array, bases: Array, trials: Array, decrease: Array, good: Array
    ) -> "OperatorCredit":
        """Learn from the trials (D, trials) that `moves` made from `bases`.

        `decrease` (M, trials) is by how much each objective of a trial is below that of its base.
        Only `good` trials earn a reward.
        """
        gains = jnp.where((decrease >= 0).all(axis=0), decrease.sum(axis=0), 0)
        rewards = jnp.where(good, jnp.where(gains > 0, 1, SLIDING_REWARD), 0)
        success = self._mean_rewards(moves, rewards)
        proven, gain = self._proven_values(bases, trials, gains)
        return OperatorCredit(success=success, proven=proven, gain=gain)

    def _mean_rewards(self, moves: Array, rewards: Array) -> Array:
        made = moves[None] == np.arange(len(self.success))[:, None]
        earned = (made * rewards[None]).sum(axis=1, dtype=jnp.float32)
        tries = made.sum(axis=1, dtype=jnp.float32)
        return (self.success + LEARNING_RATE * earned) / (1 + LEARNING_RATE * tries)

    def _proven_values(self, bases: Array, trials: Array, gains: Array) -> tuple[Array, Array]:
        """A trial that changed one variable proves its value, if it gained more than the last."""
        changed = trials != bases
        changed_alone = changed & (changed.sum(axis=0) == 1)[None]
        gains_alone = jnp.where(changed_alone, gains[None], 0)
        decayed = self.gain / GAIN_DECAY
        gain = jnp.maximum(gains_alone.max(axis=1), decayed)
        value = jnp.where(gains_alone == gain[:, None], trials, -jnp.inf).max(axis=1)
        return jnp.where(gain > decayed, value, self.proven), gain
