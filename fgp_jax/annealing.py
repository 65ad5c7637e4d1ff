"""The annealer of `fgp.design`, one proposal at a time, for a loop and a schedule of your own.

`init` and `step` are pure. They work under `jit` and `lax.scan`, and under `vmap` all chains
advance together.
"""

from fgp_jax.designs.chain import Info, State, init, step

__all__ = ["Info", "State", "init", "step"]
