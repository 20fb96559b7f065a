"""An update in progress, as it passes from one measurement model to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.filter import kalman
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.noise_states import NoiseEvidence
from codevio_jax.filter.report import Tally
from codevio_jax.filter.state import FilterState
from codevio_jax.geometry.linear_algebra import root


class Features(NamedTuple):
    """Triangulated tracks. Each one's error is `solution @ (-error, 1)` plus its own noise."""

    track: Int[Array, "*features"]
    anchor: Int[Array, "*features"]
    points: Float[Array, "*features 3"]
    solution: Float[Array, "*features 3 augmented"]
    """inv(H_f' H_f) H_f' [H r], with H over `Layout.feature_columns`."""
    covariance: Float[Array, "*features 3 3"]
    """inv(H_f' H_f): that of the point, were the poses exact."""

    def points_given(self, error: Array) -> Array:
        """The points, were the error over `Layout.feature_columns` known."""
        return self.points + self.solution @ jnp.append(-error, 1.0)

    @property
    def depth_sigma(self) -> Array:
        """As a share of the depth."""
        return root(self.covariance[..., 2, 2]) / self.points[..., 2]


class Update(NamedTuple):
    state: FilterState
    """Where the rows are linearised. The models keep its tables of what has been used, and leave its estimates."""
    belief: kalman.Belief
    tally: Tally
    old_landmarks: Bool[Array, " landmarks"]
    """Those from before this update. A new one has spent its newest view."""
    features: Features
    marginalized: Bool[Array, "*features"]
    """The features that were used, and did not become landmarks."""
    ending_tracks: Bool[Array, " tracks"]
    """Due, and neither refused nor made landmarks."""
    lacks_parallax: Bool[Array, ""]

    def conditioned(self, rows: kalman.Rows, gate: kalman.Gate | None = None) -> tuple["Update", Array]:
        """Also gives the weight that the gate gave each row."""
        belief, weights, log_likelihood = kalman.condition(self.belief, rows, gate)
        return self._replace(belief=belief).counting(log_likelihood=log_likelihood), weights

    def counting(self, **more: Array) -> "Update":
        """With these added to the tally's fields."""
        sums = {name: getattr(self.tally, name) + value for name, value in more.items()}
        return self._replace(tally=self.tally._replace(**sums))


def begin_update(state: FilterState, prior_error: Array, config: FilterConfig) -> Update:
    """`prior_error` is the prior's mean, as an error of `state`."""
    count = config.features_per_update
    columns = state.layout.feature_columns
    zero = jnp.zeros((), int)
    return Update(
        state=state,
        belief=kalman.Belief(prior_error, state.covariance),
        tally=Tally(
            accepted=zero,
            refused=zero,
            still=jnp.asarray(False),
            imu_noise=NoiseEvidence(found=jnp.zeros(2), expected=jnp.zeros(2)),
            passes=zero,
            log_likelihood=jnp.zeros(()),
        ),
        old_landmarks=state.landmarks.active,
        features=Features(
            track=jnp.zeros(count, jnp.int32),
            anchor=jnp.zeros(count, jnp.int32),
            points=jnp.ones((count, 3)),
            solution=jnp.zeros((count, 3, columns.stop - columns.start + 1)),
            covariance=jnp.zeros((count, 3, 3)),
        ),
        marginalized=jnp.zeros(count, bool),
        ending_tracks=jnp.zeros_like(state.tracks.ids, bool),
        lacks_parallax=jnp.asarray(False),
    )
