"""All that the page shows, put together from the rack's state and the host's news. It has no I/O."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

from agent.grid.elements import voltage_places
from sim_host.execution.placement import Placement
from sim_host.report.diagram import place_buses, worst_by_bus
from sim_host.results.result import Entry
from sim_host.results.solution import VALID
from sim_host.watch.history import History
from sim_host.watch.news import GridState, HostNews
from sim_host.watch.rack import RackState

HOST_SILENT_S = 10.0  # after which a run that the host has not ended is taken to have died with it
SAME_RUN_S = 5.0  # by which the Pis' and the host's times of one run may differ


class Board:
    def __init__(self, placement: Placement, title: str, now: float) -> None:
        """All times are in seconds since 1970."""
        self.feeder = placement.testbed.feeder
        self.layout = _layout(placement, title)
        self.history = History()
        self.rack: RackState | None = None
        self.news: HostNews | None = None
        self.estimate: GridState | None = None
        self.updated_at = self._began = now
        self.state: Entry = {}
        self._scheduled = placement.testbed.schedule is not None
        self._places = {place.id for place in voltage_places(self.feeder.buses, ())}
        self._drawn: tuple[object, Entry] = None, {}  # the latest, with what it was made from

    def hosts_grid(self, now: float) -> GridState | None:
        """If it is of our feeder, and no scheduled run has come after it."""
        if not (self.news and self.news.grid and self.news.grid.voltages.keys() <= self._places):
            return None
        ages = [pi["last"]["age_s"] for pi in (self.rack.pis if self.rack else ()) if pi["last"]]
        outdated = self._scheduled and ages and now - min(ages) > self.news.at + SAME_RUN_S
        return None if outdated else self.news.grid

    def update(self, now: float) -> None:
        rack, news, from_host = self.rack or RackState(), self.news, self.hosts_grid(now)
        problems, remarks, run = list(rack.problems), list(rack.remarks), self._run(rack, now)
        if run and run["by_host"] and run["status"] not in (*VALID, "running"):
            problems.append(f"The host's last run ended as {run['status']}: {run['message']}")
        elif run and run["status"] == "degraded" and run["message"]:
            problems.append(f"The last run was degraded: {run['message']}")
        if news and news.grid and not news.grid.voltages.keys() <= self._places:
            remarks.insert(0, f"The host solves {news.feeder}, which is not the feeder that is drawn.")
        grid = self._grid(from_host or self.estimate, rack)
        self.updated_at = now
        self.state = vars(rack) | {
            "asking": self.rack is None,
            "problems": problems,
            "remarks": remarks,
            "run": run,
            "step": news.step if news else "",
            "grid": grid and grid | {"age_s": now - grid["at"] if from_host else None},
        }
        self._remember(rack, grid, now)

    def _run(self, rack: RackState, now: float) -> Entry | None:
        """The present or latest one, as the host tells of it or else as the Pi that knows most."""
        news, known = self.news, [pi for pi in rack.pis if pi["progress"] or pi["last"]]
        pi = max(known, key=lambda pi: len((pi["progress"] or {}).get("residuals", ())), default=None)
        pis_age_s = 0.0 if pi is None or pi["running"] or not pi["last"] else pi["last"]["age_s"]
        if news and (pi is None or now - news.at < pis_age_s + SAME_RUN_S):
            run = {key: getattr(news, key) for key in ("algorithm", "status", "message", "round", "residuals")}
            if news.status == "running" and now > news.at + HOST_SILENT_S:
                run.update(status="unknown", message="the host has stopped reporting")
            return run | {"age_s": now - news.at, "by_host": True}
        if pi is None:
            return None
        last = pi["last"] or {"algorithm": "", "status": "running", "iterations": 0, "message": ""}
        run = {"algorithm": last["algorithm"], "round": last["iterations"], "residuals": []} | (pi["progress"] or {})
        ending = {"status": "running", "message": ""} if pi["running"] else {k: last[k] for k in ("status", "message")}
        return run | ending | {"age_s": pis_age_s, "by_host": False}

    def _grid(self, grid: GridState | None, rack: RackState) -> Entry | None:
        """A voltage for each bus and a loading for each line. A meter that is believed has the last word."""
        if grid is None:
            return None
        measured = {meter["place"]: meter["vm_pu"] for meter in rack.meters if not meter["ignored"]}
        if self._drawn[0] != (grid, measured):
            voltages = worst_by_bus(self.feeder, {**grid.voltages, **measured}).tolist()
            self._drawn = (
                (grid, measured),
                {
                    "origin": grid.origin,
                    "at": grid.at,
                    "measured": len(measured),
                    "voltages": [round(vm, 5) if isfinite(vm) else None for vm in voltages],
                    "loadings": self._loadings(grid.loadings),
                    "range": [extreme({**grid.voltages, **measured}.values(), default=None) for extreme in (min, max)],
                },
            )
        return self._drawn[1]

    def _loadings(self, by_line: Mapping[str, float]) -> list[tuple[int, float]]:
        """Of the lines that have one, by their number in the layout."""
        return [(n, round(by_line[line.id], 4)) for n, line in enumerate(self.feeder.lines) if line.id in by_line]

    def _remember(self, rack: RackState, grid: Entry | None, now: float) -> None:
        """The page makes up the same names, from the same keys."""
        levels: dict[str, Any] = {}
        states: dict[str, Any] = {f"pi {pi['name']}": int(pi["up"]) for pi in rack.pis}
        counters = {}
        if grid:
            levels["lowest"], levels["highest"] = grid["range"]
            levels["loading"] = max((loading for _, loading in grid["loadings"]), default=None)
        if (run := self.state["run"]) and run["status"] != "running":
            levels["iterations"] = run["round"]
        for link in rack.links:
            name = f"{link['pi']} {link['bus']} {link['neighbour']}"
            levels[f"loss {name}"] = link["loss"]
            if link["traffic"]:
                counters[f"bytes {name}"] = link["traffic"]["bytes_sent"] + link["traffic"]["bytes_received"]
        for device in rack.devices:
            name = f"device {device['pi']} {device['device']} {device['bus']} {device['generator']}"
            states[name], device["series"] = int(device["health"] == "ok"), name
        for unit in rack.units:
            levels |= {f"{key} {unit['id']}": unit[key] for key in ("p_kw", "q_kvar", "output_kw", "output_kvar")}
        levels |= {f"meter {meter['place']}": meter["vm_pu"] for meter in rack.meters}
        self.history.add(max(now - self._began, 0.0), levels, states, counters)


def _layout(placement: Placement, title: str) -> Entry:
    """What never changes: each bus's place and limits, and what is at it."""
    feeder, diagram = placement.testbed.feeder, place_buses(placement.testbed.feeder)
    index = {bus.id: number for number, bus in enumerate(feeder.buses)}
    return {
        "title": title,
        "feeder": feeder.name,
        "credit": feeder.credit,
        "buses": list(index),
        "places": diagram.places.round(3).tolist(),
        "limits": [(bus.vm_min, min(bus.vm_max, 9.0)) for bus in feeder.buses],  # JSON has no infinity
        "branches": diagram.branches,
        "ties": diagram.ties,
        "square": diagram.square,
        "lines": [(line.id, index[line.from_bus], index[line.to_bus]) for line in feeder.lines],
        "sources": sorted({index[unit.bus] for unit in feeder.generators if unit.source}),
        "generators": sorted({index[unit.bus] for unit in feeder.generators if not unit.source}),
        "pis": [(pi.id, [index[bus] for bus in pi.buses]) for pi in placement.testbed.pis],
    }
