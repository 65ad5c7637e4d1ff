import pytest

import fgp_jax as fgp
from fgp_jax import parts
from fgp_jax.cli.options import chosen_spec, with_scale


def test_flags_declare_or_forbid_a_scale_and_limits():
    assert with_scale(None, None, floor=None, ceiling=None) is None
    assert with_scale(None, "log", floor="0", ceiling=None).output == parts.OutputScale(0.0, 0.0)
    assert with_scale(None, "linear", floor="none", ceiling="none").output is None
    paper = with_scale(fgp.paper_model(), None, floor=None, ceiling="detect")
    assert paper.output == parts.OutputScale(1.0, None, "detect")
    assert chosen_spec("quick", None, False, None) == fgp.auto_model(quick=True)
    with pytest.raises(fgp.InputError, match="--floor must be a number"):
        with_scale(None, None, floor="low", ceiling=None)
