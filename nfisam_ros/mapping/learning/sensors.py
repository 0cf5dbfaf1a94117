"""What has been learned of the sensors, in the terms that a user would set it in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nfisam_ros.frontend.chain import Chain
from nfisam_ros.frontend.latents import OFFSET, SCALE, base_height
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.frontend.terms import TERMS
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.variables import Array, Samples, Scalar, SquaredHeight
from nfisam_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class Sensors:
    """A snapshot. Its methods take joint samples that hold the scalars, such as a posterior's `recent`."""

    settings: Settings
    listed: Mapping[str, KnownBeacon]
    noise: Noise
    chain: Chain

    def terms(self, samples: Samples) -> dict[Scalar, float]:
        """The shared systematic errors, at the newest pose."""
        return {latent: float(values.mean()) for latent, values in self.chain.latest(samples).items()}

    def parameters(self, samples: Samples) -> dict[str, float]:
        """All that was learned but the beacons' own, by the names of the parameters that would take it."""
        given, terms = self.settings.range, {TERMS[latent]: value for latent, value in self.terms(samples).items()}
        values = {term.parameter: term.as_parameter(self.settings, value) for term, value in terms.items()}
        if SCALE in samples or OFFSET in samples:
            scale = float(samples[SCALE].mean()) if SCALE in samples else 1.0
            latents = (mounting.offset for mounting in self.chain.mountings.values())
            own = [samples[latent].mean() for latent in latents if latent and latent in samples]
            offset = float(samples[OFFSET].mean() + np.mean(own or [0.0])) if OFFSET in samples else 0.0
            values |= {"range.scale": scale * given.scale, "range.offset": scale * given.offset + offset}
        learned = self.settings.learned
        return values | {name: value for name, value in self._noise_parameters().items() if name in learned}

    def height(self, beacon_id: str, samples: Samples) -> Array | float:
        """The beacon's z: its samples, shape (count,), or the value that it is taken to have."""
        mounting = self.chain.mountings.get(beacon_id, Mounting())
        base = base_height(self.chain.level(self.settings), self.given(beacon_id)[0], mounting)
        if not mounting.height or mounting.height not in samples:
            return base
        own = samples[mounting.height][:, 0]
        return np.asarray(base + (np.sqrt(np.maximum(own, 0.0)) if isinstance(mounting.height, SquaredHeight) else own))

    def offset(self, beacon_id: str, samples: Samples) -> Array | float:
        """The metres to add to the beacon's ranges after `range.scale` and `range.offset` as they are set."""
        latents = OFFSET, self.chain.mountings.get(beacon_id, Mounting()).offset
        return sum((samples[v][:, 0] for v in latents if v and v in samples), self.given(beacon_id)[1] or 0.0)

    def given(self, beacon_id: str) -> tuple[float | None, float | None]:
        """The beacon's height and offset, where they are not learned."""
        return self.chain.given_mounting(beacon_id, self.settings, self.listed)

    def _noise_parameters(self) -> dict[str, float]:
        noise, odometry = self.noise, self.settings.odometry
        if noise.shared_variance is None:
            return {}
        sigma = noise.reading_sigma(self.settings, 0.0)
        values = {
            "range.sigma": sigma,
            "range.correlation": min((noise.shared_variance + sum(noise.lasting.values())) / sigma**2, 1.0),
        }
        if noise.outliers:
            values["range.outlier_probability"] = noise.outliers.blocked.weight + noise.outliers.wild_weight
            values["range.blocked_excess"] = noise.outliers.blocked.bias
        translation, rotation, height = map(math.sqrt, noise.odometry_factors(self.settings))
        if not odometry.use_twist_covariance:
            values["odometry.translation_noise"] = translation * odometry.translation_noise
            values["odometry.rotation_noise"] = rotation * odometry.rotation_noise
        if self.chain.first_altitude is not None:
            values["odometry.height_noise"] = height * odometry.height_noise
        return values
