"""What every model of one output has to carry its `Labels`."""

import copy
from collections.abc import Iterable, Mapping
from typing import Self

from fgp_jax.gp.models.labels import Labels, checked_labels
from fgp_jax.inputs.runs import Runs


class Labelled:
    """A frozen model whose output and runs can be given names."""

    runs: Runs
    # Not a field: as part of the pytree, each new label would compile the caller's functions anew.
    _labels = Labels()

    @property
    def labels(self) -> Labels:
        """What the output and the runs are called; see `labelled`."""
        return self._labels

    def labelled(
        self,
        output: str | None = None,
        ids: Iterable[object] | None = None,
        extents: Mapping[str, tuple[float, float]] | None = None,
        crashed: Iterable[Iterable[float]] | None = None,
    ) -> Self:
        """The same model with these `Labels`. What is None stays as it was.

        Labels survive `update`, `save` and `load`. They are no part of the pytree, so a model
        that comes out of `jit`, `vmap` or `jax.tree.map` has none.
        """
        given = zip((output, ids, extents, crashed), self._labels, strict=True)
        labels = checked_labels(self.runs, *(old if new is None else new for new, old in given))
        model = copy.copy(self)
        object.__setattr__(model, "_labels", labels)
        return model
