import pytest

import fgp_jax as fgp


@pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")
@pytest.mark.parametrize(
    "text, ids",
    [
        ("x,Case no.,Y\n.1,007,1\n.5,8,\n.3,12,3", ("007", "12")),
        ("part,x,Y\nleft,.1,1\nright,.3,3", ("left", "right")),
        ("Title\nx,Y\n.1,1\n.5,\n\n.3,3", ("3", "6")),
        ("sample,x,Y\n1,.1,1\n1,.3,3", ("2", "3")),
    ],
)
def test_runs_keep_their_id_or_row_number(tmp_path, text, ids):
    (tmp_path / "runs.csv").write_text(text)
    data = fgp.read_table(tmp_path / "runs.csv", output="y")
    assert (data.ids, data.output) == (ids, "Y")
