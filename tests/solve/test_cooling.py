import pytest

from toast_messenger.solve.cooling import Cooling, Stage


@pytest.mark.parametrize("text", ["3x5", "3X5", "3 x 5", "3×5", " 3*5 "])
def test_levels_fall_in_equal_ratios(text):
    assert Cooling.parse(text).stages(100.0) == [Stage(100, 5), Stage(10, 5), Stage(1, 5)]


@pytest.mark.parametrize("spec", [[9, 9, 3.0, 1], "9, 9, 3, 1", "[9 9 3 1]", "inf,9,9,3,1"])
def test_a_list_has_one_iteration_for_each_entry(spec):
    assert Cooling.parse(spec).stages(1e6) == [Stage(9, 2), Stage(3, 1), Stage(1, 1)]


@pytest.mark.parametrize("spec", [[10, 0.5], "0x5", "fast", "8x", [float("nan")]])
def test_bad_schedules_are_refused(spec):
    with pytest.raises(ValueError, match="cooling="):
        Cooling.parse(spec)
