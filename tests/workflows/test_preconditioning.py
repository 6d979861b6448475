import pytest

from workflows import preconditioning


def test_default_needs_a_fraction_of_the_baselines_passes_on_the_ground(capsys):
    arguments = "--workloads ground --scale 0.25 --choices auto pcg --iter-max 125 --repeats 1"
    with pytest.warns(RuntimeWarning, match="not converged"):
        preconditioning.main(arguments.split())
    auto, pcg = (line.split("|") for line in capsys.readouterr().out.splitlines()[-2:])
    assert auto[4].strip() == "split" and int(auto[5]) <= 25
    assert pcg[5].strip() == "over 125"
