"""The files of `--out` and `--pcap`. Their places are tried before the run, so that no run is lost to a typo."""

import os
from collections.abc import Callable
from pathlib import Path

from agent.errors import InputError
from agent.formats.files import write_atomically
from agent.runtime.settings import Settings
from sim_host.execution.runner import Runner
from sim_host.execution.udp.recorder import Recorder, Watch
from sim_host.model.feeder import Feeder
from sim_host.model.validate import amended
from sim_host.results.result import Result
from sim_host.saving import CAPTURE_NAME, make_folder, remove_file, remove_report, writable


class Outputs:
    def __init__(
        self,
        out: str | os.PathLike[str] | None,
        pcap: str | os.PathLike[str] | None = None,
        capturing: bool = False,
        monitor: Watch | None = None,
    ) -> None:
        """If the run is `capturing` UDP traffic, `out` gets a capture too."""
        self._folder = None if out is None else make_folder(Path(out))
        self._captures = [] if pcap is None else [_capture_path(Path(pcap))]
        if self._folder is not None and capturing:
            self._captures.append(self._folder / CAPTURE_NAME)
        self.recorder = Recorder(bool(self._captures), monitor) if self._captures or monitor else None

    def write(self, feeder: Feeder, result: Result, report: Callable[[Path], None] | None = None) -> Result:
        """The report comes last, so that nothing measured is lost if drawing fails or is interrupted.

        `report` writes one into a folder, in place of that of a solve or a plan.
        """
        if self._folder is not None:
            if feeder.horizon and not report and result.steps and result.steps[0]["batteries"]:
                result["value_without_batteries"] = _value_without_batteries(feeder, result.objective)
            remove_report(self._folder)
            write_atomically(self._folder / "result.json", result.to_json() + "\n")
        if self.recorder is not None and self._captures:
            content = self.recorder.pcap()
            for path in self._captures:
                write_atomically(path, content)
        if self._folder is not None and report:
            report(self._folder)
        elif self._folder is not None:
            from sim_host.report.folder import save_plan, save_run

            _write_setpoints(self._folder, feeder, result)
            if feeder.horizon:
                save_plan(self._folder, feeder, result)
            else:
                save_run(self._folder, feeder, result, None if self.recorder is None else self.recorder.datagrams)
        return result


def _value_without_batteries(feeder: Feeder, objective: str) -> float | None:
    """What a plan is compared with. None if the feeder then has no valid plan."""
    bare = amended(feeder, generators=tuple(unit for unit in feeder.generators if not unit.battery))
    try:
        return Runner(bare, Settings(objective=objective, curtail=True)).once().value
    except InputError:  # the batteries had the only costs
        return None


def _write_setpoints(folder: Path, feeder: Feeder, result: Result) -> None:
    """For the tool that the feeder came from. Those of an earlier run must not pass for this one's."""
    solved, origin = result.get("value") is not None and not feeder.horizon, Path(feeder.origin)
    dss, net = folder / "setpoints.dss", folder / "setpoints.json"
    of_pandapower = any(unit.id.startswith("ext_grid.") for unit in feeder.generators)
    if feeder.three_phase and solved and not of_pandapower:
        from sim_host.feeders.opendss import setpoints_dss

        write_atomically(dss, setpoints_dss(feeder, result))
    elif origin.suffix.lower() == ".json" and solved:
        from sim_host.feeders.pandapower import setpoints_json

        write_atomically(net, setpoints_json(origin, result))
    elif "value" in result:
        for stale in (dss, net):
            if stale.resolve() != origin.resolve():
                remove_file(stale)


def _capture_path(path: Path) -> Path:
    if writable(path).is_file():
        with path.open("rb") as file:
            start = file.read(4)
        if start and not (b"\xb2\xa1" in start or b"\xa1\xb2" in start or start == b"\n\r\r\n"):  # pcap, pcapng
            raise InputError(f"{path}: this file is not a capture, and would be lost. Choose another name.")
    return path
