"""One meter's history, against figures worked by hand."""

import pytest

from agent.feedback.meters import LONGEST_PROBE_GAP, MOST_OFFSET, MeterHistory, OtherMeter

LIMIT = 1.05


def shown(meter, reading, solved, *peers):
    meter.begin_run(True, reading)
    meter.take(solved, 0.0, [OtherMeter(0.01, offset) for offset in peers], LIMIT)
    return meter


@pytest.mark.parametrize(
    ("reading", "solved", "peers", "believed"),
    [
        (1.13, 1.04, (), True),  # a lone meter that shows an overvoltage
        (1.25, 1.04, (), False),  # but not one that no live feeder has
        (0.93, 1.04, (), False),
        (0.93, 1.04, (-0.105,), True),  # a second meter bears it out
        (1.00, 1.04, (0.0,), False),  # between two, the model decides
        (1.04, 1.04, (-0.04,), True),
        (1.08, 1.04, (0.0,), True),  # though never against an overvoltage
        (1.08, 1.04, (0.0, 0.001), False),  # as a third meter may
        (1.08, 1.04, (0.0, 0.041), True),
    ],
)
def test_who_is_believed(reading, solved, peers, believed):
    meter = shown(MeterHistory(), reading, solved, *peers)
    assert (meter.trusted, "ignored" in meter.fault) == (believed, not believed)
    assert meter.offset == pytest.approx((reading - solved) * believed)


def test_an_offset_is_bounded_and_a_wild_meter_is_believed_again_when_it_recovers():
    meter = shown(MeterHistory(), 1.19, 1.0)
    assert (meter.offset, meter.fault) == (MOST_OFFSET, "")
    assert not shown(meter, 1.3, 1.0).trusted
    assert (shown(meter, 1.01, 1.0).offset, meter.fault) == (pytest.approx(0.01), "")


@pytest.mark.parametrize("impedance", [0.75, 1.3])
def test_the_third_run_lands_on_the_limit_when_the_impedances_are_wrong(impedance):
    def true(solved):
        return 1.0 + impedance * (solved - 1.0)

    meter = MeterHistory()
    for _ in range(2):
        shown(meter, true(LIMIT - meter.offset), LIMIT - meter.offset)
    assert true(LIMIT - meter.offset) == pytest.approx(LIMIT, abs=1e-9)


def test_a_still_meter_is_probed_ever_less_often_but_for_ever():
    meter, probed = MeterHistory(), []
    for period in range(1, 4 * LONGEST_PROBE_GAP):
        meter.begin_run(False, 1.049)
        probed += [period] * meter.is_still
    assert probed == [2, 4, 8, 16, 32, 64, 96]
