"""OpenDSS as a HELICS federate, which knows nothing of edge-opf. Its arguments are the options of its HELICS core.

It solves at the start of each step, and again whenever a set-point arrives.
"""

import csv
import sys
from pathlib import Path

import helics
import opendssdirect as dss

HERE = Path(__file__).resolve().parent
PROFILE = HERE.parents[1] / "configs/sunny-day/profile.csv"
STEP_S = 900.0
LOADS, UNITS = ("town", "dairy", "farm"), ("dairy", "farm")

# The truth departs from the agents' profile and model, so they have to go by what is published.
MORE_LOAD, MORE_SUN, SOURCE_PU = 0.9, 1.02, 1.033


def complex_power(element: str) -> complex:
    """In VA, drawn from the grid."""
    dss.Circuit.SetActiveElement(element)
    powers = dss.CktElement.Powers()
    return 1e3 * complex(sum(powers[::2]), sum(powers[1::2]))


class Grid:
    def __init__(self, federate: helics.HelicsValueFederate) -> None:
        self.federate = federate
        self.setpoints = {name: federate.register_subscription(f"opf/{name}/setpoint", "kVA") for name in UNITS}
        values = [("loss", "double", "W"), *((f"{name}/load", "complex", "VA") for name in LOADS)]
        for name in UNITS:
            values += [(f"{name}/volts", "complex_vector", "V"), (f"{name}/output", "complex", "VA")]
            values += [(f"{name}/available", "double", "W")]
        self.outputs = {
            key: helics.helicsFederateRegisterGlobalTypePublication(federate, f"grid/{key}", kind, unit)
            for key, kind, unit in values
        }
        dss.Text.Command(f'Redirect "{HERE / "circuit.dss"}"')
        dss.Text.Command("Set Tolerance=1e-8 MaxIterations=100")
        dss.Vsources.PU(SOURCE_PU)

    def solve(self, load: float, sun: float) -> None:
        dss.Solution.LoadMult(MORE_LOAD * load)
        for name, setpoint in self.setpoints.items():
            dss.PVsystems.Name(name)
            dss.PVsystems.Irradiance(MORE_SUN * sun)
            peak_kw = dss.PVsystems.Pmpp()
            helics.helicsPublicationPublishDouble(self.outputs[f"{name}/available"], 1e3 * peak_kw * MORE_SUN * sun)
            if setpoint.is_updated():  # its P is a cap
                kva = helics.helicsInputGetComplex(setpoint)
                dss.Text.Command(f"Edit PVSystem.{name} %Pmpp={100 * max(kva.real, 0.0) / peak_kw} kvar={kva.imag}")
        dss.Solution.Solve()

    def publish(self) -> None:
        helics.helicsPublicationPublishDouble(self.outputs["loss"], dss.Circuit.Losses()[0])
        for name in LOADS:
            helics.helicsPublicationPublishComplex(self.outputs[f"{name}/load"], complex_power(f"Load.{name}"))
        for name in UNITS:
            helics.helicsPublicationPublishComplex(self.outputs[f"{name}/output"], -complex_power(f"PVSystem.{name}"))
            dss.Circuit.SetActiveBus(name)
            parts = dss.Bus.Voltages()
            volts = list(map(complex, parts[::2], parts[1::2]))
            helics.helicsPublicationPublishComplexVector(self.outputs[f"{name}/volts"], volts)


def main() -> None:
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreInitString(info, " ".join(sys.argv[1:]))
    federate = helics.helicsCreateValueFederate("grid", info)
    grid, time = Grid(federate), 0.0
    federate.enter_executing_mode()
    for step, row in enumerate(csv.DictReader(PROFILE.read_text().splitlines()), 1):
        while time < step * STEP_S:
            grid.solve(float(row["load"]), float(row["sun"]))
            grid.publish()
            time = federate.request_time(step * STEP_S)  # a set-point brings an earlier time
    federate.disconnect()
    helics.helicsCloseLibrary()


if __name__ == "__main__":
    main()
