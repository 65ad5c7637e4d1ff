"""Simulators to try designs and models on. Each is a pure function from `Runs` to outputs."""

from fgp_jax.simulators.examples import (
    example1,
    example1_space,
    example2,
    example2_space,
    plate,
    plate_space,
    spring,
    spring_space,
)
from fgp_jax.simulators.u_channel import springback, springback_space, tearing_margin

__all__ = [
    "example1",
    "example1_space",
    "example2",
    "example2_space",
    "plate",
    "plate_space",
    "spring",
    "spring_space",
    "springback",
    "springback_space",
    "tearing_margin",
]
