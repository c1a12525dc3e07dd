"""The board in Prometheus's conventions: base units, ratios for p.u., and `_total` for what only grows."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sim_host.results.result import Entry
from sim_host.results.solution import VALID
from sim_host.watch.board import Board
from sim_host.watch.rack import RackState

PREFIX = "edge_opf_"
Sample = tuple[Sequence[str | None], float | None]  # the labels' values; a value that is not known is left out
_LINK, _DEVICE, _UNIT = ("pi", "bus", "neighbour"), ("pi", "device", "bus", "generator"), ("pi", "generator")


class BoardCollector(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        board = self._board
        yield _gauge("update_timestamp_seconds", "When these figures were gathered.", (), [((), board.updated_at)])
        if board.rack is not None:
            for part in (_pis, _links, _devices, _units, _meters):
                yield from part(board.rack)
            yield _gauge("problems", "The problems that the page lists.", (), [((), len(board.state["problems"]))])
        if grid := board.state.get("grid"):
            loading = max((loading for _, loading in grid["loadings"]), default=None)
            extremes = zip([["lowest"], ["highest"]], grid["range"], strict=True)
            yield _gauge("grid_voltage_ratio", "The extremes of the drawing, in p.u.", ["extreme"], extremes)
            yield _gauge("grid_loading_ratio", "The highest loading of a line in the drawing.", (), [((), loading)])


def _pis(rack: RackState) -> Iterator[Metric]:
    def each(value: Callable[[Entry], float | None]) -> list[Sample]:
        return [([pi["name"]], value(pi)) for pi in rack.pis]

    def last(value: Callable[[Entry], float]) -> list[Sample]:
        return each(lambda pi: pi["last"] and value(pi["last"]))

    by = ["pi"]
    yield _gauge("pi_up", "1 if the Pi answers.", by, each(lambda pi: pi["up"]))
    yield _gauge("pi_problems", "Its problems, as `status` lists them.", by, each(lambda pi: len(pi["problems"])))
    yield _gauge("pi_round_trip_seconds", "To the Pi and back.", by, each(lambda pi: _times(pi["rtt_ms"], 1e-3)))
    yield _gauge("pi_peak_memory_bytes", "The daemon's peak.", by, each(lambda pi: _times(pi["peak_rss_mib"], 2**20)))
    yield _counter("pi_runs", "The runs that have ended on the Pi.", by, each(lambda pi: pi["runs"]))
    yield _gauge("pi_last_run_valid", "1 if it converged.", by, last(lambda run: run["status"] in VALID))
    yield _gauge("pi_last_run_iterations", "Those of its last run.", by, last(lambda run: run["iterations"]))
    yield _gauge("pi_last_run_age_seconds", "The time since its last run ended.", by, last(lambda run: run["age_s"]))
    packets = [([pi["name"], kind], count) for pi in rack.pis for kind, count in (pi["packets"] or {}).items()]
    yield _counter("pi_packets", "The Pi's packets, by what became of them.", ["pi", "outcome"], packets)


def _links(rack: RackState) -> Iterator[Metric]:
    probed = [([link[key] for key in _LINK], link) for link in rack.links if link["loss"] is not None]
    yield _gauge("link_up", "1 if it works both ways.", _LINK, ((at, link["state"] == "up") for at, link in probed))
    yield _gauge("link_loss_ratio", "The share of probes that was lost.", _LINK, ((at, l["loss"]) for at, l in probed))
    round_trips = ((at, _times(link["rtt_ms"], 1e-3)) for at, link in probed)
    yield _gauge("link_round_trip_seconds", "The median of the probes.", _LINK, round_trips)
    for what in ("bytes", "packets"):
        counts = [
            ([*(link[key] for key in _LINK), way], link["traffic"][f"{what}_{way}"])
            for link in rack.links
            for way in ("sent", "received")
            if link["traffic"]
        ]
        yield _counter(f"link_{what}", f"The {what} of runs, in whole frames.", [*_LINK, "direction"], counts)


def _devices(rack: RackState) -> Iterator[Metric]:
    devices = [([device[key] for key in _DEVICE], device) for device in rack.devices]
    yield _gauge("device_up", "1 if it reads well.", _DEVICE, ((at, each["health"] == "ok") for at, each in devices))
    counts = [([*at, kind], count) for at, each in devices for kind, count in each.get("counts", {}).items()]
    yield _counter("device_events", "What its driver counts, such as short frames.", [*_DEVICE, "kind"], counts)


def _units(rack: RackState) -> Iterator[Metric]:
    units = [([unit["pi"], unit["id"]], unit) for unit in rack.units]
    following = ((at, unit["following"]) for at, unit in units)
    yield _gauge("unit_following", "1 if its measured output follows its set-point.", _UNIT, following)
    for key, name, text in (
        ("p_kw", "setpoint_watts", "Its active set-point"),
        ("q_kvar", "setpoint_vars", "Its reactive set-point"),
        ("output_kw", "output_watts", "Its measured active power"),
        ("output_kvar", "output_vars", "Its measured reactive power"),
    ):
        powers = ((at, _times(unit[key], 1e3)) for at, unit in units)
        yield _gauge(f"unit_{name}", f"{text}; positive is injected.", _UNIT, powers)


def _meters(rack: RackState) -> Iterator[Metric]:
    for key, name, text in (
        ("vm_pu", "voltage_ratio", "The measured voltage, in p.u."),
        ("violation", "violation", "1 if the meter is believed, and shows a voltage beyond its limits."),
        ("ignored", "ignored", "1 if feedback does not believe the meter."),
    ):
        yield _gauge(f"meter_{name}", text, ["pi", "place"], (([m["pi"], m["place"]], m[key]) for m in rack.meters))


def _times(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def _gauge(name: str, text: str, labels: Sequence[str], samples: Iterable[Sample]) -> Metric:
    return _filled(GaugeMetricFamily(PREFIX + name, text, labels=labels), samples)


def _counter(name: str, text: str, labels: Sequence[str], samples: Iterable[Sample]) -> Metric:
    return _filled(CounterMetricFamily(PREFIX + name, text, labels=labels), samples)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, samples: Iterable[Sample]) -> Metric:
    """Two entries of one device can have the same labels, and Prometheus takes each series only once."""
    known = {tuple(label or "" for label in labels): value for labels, value in samples if value is not None}
    for labels, value in known.items():
        family.add_metric(labels, float(value))
    return family
