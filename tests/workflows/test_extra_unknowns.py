import pytest

from workflows import extra_unknowns


def test_templates_remove_the_pickup(tmp_path, capsys):
    figure = tmp_path / "pickup.png"
    with pytest.warns(RuntimeWarning, match="does not fit"):
        extra_unknowns.main(
            f"--topic pickup --plate --scale 0.02 --nside 64 --figure {figure}".split()
        )
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[-5:]]
    clean, ignored, solved, *_ = (float(row[2]) for row in rows)
    assert solved < 5 * clean < ignored / 10
    assert all(float(row[8]) < float(row[7]) for row in rows)
    assert figure.stat().st_size > 1000
