import warnings

import pytest

import fgp_jax as fgp


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as runs.csv and read it. Tests look at the notices, not the warnings."""

    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(action="ignore", category=fgp.TableWarning):
            return fgp.read_table(path, **options)

    return read


@pytest.fixture
def wide():
    """The text of a wide table of one curve `f`, from its grid and samples."""

    def wide(t, samples):
        rows = [[f"f@{at!r}" for at in t.tolist()], *(map(repr, r) for r in samples.tolist())]
        return "\n".join(map(",".join, rows))

    return wide
