"""Space-filling designs: a criterion, a move and a schedule make an annealer."""

from fgp_jax.designs.hypercubes import unconstrained_design

__all__ = ["unconstrained_design"]
