"""Designs and Gaussian process surrogates for simulators whose inputs are curves and scalars.

The public names are listed in `__init__.pyi`. Each is imported when first used, so that importing
the package is quick and changes no JAX setting.
"""

import lazy_loader

import fgp_jax.source  # noqa: F401  It notes the source as it is now, before any upgrade.

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
