"""Days in closed loop on a plant that differs from the model, with and without noise in the meters."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from agent.formats.document import dump
from sim_host import load_feeder
from sim_host.feeders.yaml_format import to_yaml
from sim_host.follow.loop import follow

SUNNY = Path(__file__).parent.parent / "configs/sunny-day"
SEEDS = int(sys.argv[1]) if sys.argv[1:] else 20
NOISE = 0.002
PLANTS = {  # factors on the model's impedances and loads, and the source's p.u.
    "impedances +30%, loads -20%": (1.3, 0.8, 1.02),
    "impedances -25%, loads +20%": (0.75, 1.2, 1.02),
    "source +0.01 p.u.": (1.0, 1.0, 1.03),
}


def write_plant(path, impedance, load, source_vm):
    model = load_feeder(SUNNY / "feeder.yaml")
    source, *units = model.generators
    lines = (line._replace(r_ohm=impedance * line.r_ohm, x_ohm=impedance * line.x_ohm) for line in model.lines)
    buses = [bus._replace(p_kw=load * bus.p_kw, q_kvar=load * bus.q_kvar) for bus in model.buses]
    buses[0] = buses[0]._replace(vm_min=source_vm, vm_max=source_vm)
    generators = (source._replace(vm_pu=source_vm), *units)
    path.write_text(to_yaml(replace(model, buses=tuple(buses), lines=tuple(lines), generators=generators)))


def day(folder, model, feedback=True, **plant):
    """The most by which the plant passed a limit at the end of a step, and its solar kWh."""
    keys = {"format": 1, "feeder": str(model), "profile": "day.csv", "plant": {"feeder": "plant.yaml"} | plant}
    (folder / "day.yaml").write_text(dump(keys))
    result = follow(folder / "day.yaml", feedback=feedback)
    assert result.status == "converged", result.message
    return max(step["violation_pu"] for step in result.steps), result.totals["solar_kwh"]


with tempfile.TemporaryDirectory() as name:
    folder, model = Path(name), SUNNY / "feeder.yaml"
    header, *rows = (SUNNY / "profile.csv").read_text().splitlines()
    (folder / "day.csv").write_text("\n".join([header, *rows[32:68:2]]))  # from 08:00 to 16:30
    for title, factors in PLANTS.items():
        write_plant(folder / "plant.yaml", *factors)
        _, best_kwh = day(folder, folder / "plant.yaml", feedback=False)
        noisy = [day(folder, model, meter_noise=NOISE, seed=seed) for seed in range(SEEDS)]
        days = {"no feedback": [day(folder, model, False)], "feedback": [day(folder, model)], "with noise": noisy}
        for way, outcomes in days.items():
            excesses, energies = zip(*outcomes, strict=True)
            over = sum(excess > 5e-4 for excess in excesses)
            print(
                f"{title}, {way}: excess up to {max(excesses):.0e} p.u., over 5e-4 on {over} of {len(excesses)} days; "
                f"{min(energies) / best_kwh:.1%} to {max(energies) / best_kwh:.1%} of the optimum's solar energy"
            )
