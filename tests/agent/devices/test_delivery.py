"""Whether a unit follows, for outputs that are given by hand. Its tolerance is 10 kVA, and it has 3 s to respond."""

import pytest

from agent.devices.config import Control
from agent.devices.delivery import P, Q, ReadBack
from agent.grid.elements import Generator

UNIT = Generator("pv", "1", 0, 400, -300, 300, 500)


def told(kw, kvar, capped=False):
    back = ReadBack(UNIT, Control(), capped)
    back.observe((0, 0), None, 0.0)
    back.expect((kw, kvar), 0.0)
    return back


def test_a_ramp_is_waited_for_however_long_it_takes():
    back = told(400, 0)
    for second in range(1, 40):
        back.observe((10 * second - 1, 0), None, second)
        assert (back.is_following, back.ramping) == (None, {P})
    back.observe((395, 0), None, 40)
    assert (back.is_following, back.present()) == (True, (400, 0))


def test_a_power_that_stops_short_is_taken_as_measured_until_it_follows():
    back = told(400, -100)
    for second, following in ((1, None), (3.9, None), (4, False)):
        back.observe((400, -40), None, second)
        assert back.is_following is following
    assert (back.astray, back.present()) == ({Q}, (400, -40))
    back.observe((400, -95), None, 60)
    assert back.is_following


@pytest.mark.parametrize(
    ("kw", "sun", "astray"), [(150, 150, False), (150, None, False), (150, 400, True), (350, None, True)]
)
def test_less_sun_is_no_fault_but_passing_a_cap_is(kw, sun, astray):
    back = told(300, 0, capped=True)
    for second in (1, 10):
        back.observe((kw, 0), sun, second)
    assert (bool(back.astray), back.ramping, back.present()) == (astray, set(), (kw, 0))


def test_a_solar_unit_with_no_reading_of_its_sun_is_waited_for_while_it_rises():
    back = told(300, 0, capped=True)
    back.observe((100, 0), None, 1)
    assert back.ramping == {P}
