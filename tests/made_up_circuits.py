"""Seeded three-phase OpenDSS circuits, radial and meshed, with every load model."""

import random

import opendssdirect

MODELS = (1, 2, 3, 4, 5, 6, 7, 8)
ZIP = "zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.5]"


def circuit(seed):
    """The script. Odd seeds have loops, and some of those a second source."""
    dice = random.Random(f"circuit {seed}")
    size, pu = dice.randint(3, 12), dice.uniform(0.98, 1.04)
    script = [
        "Clear",
        f"New Circuit.c basekv=69 pu={pu} bus1=hv r1=1 x1={dice.uniform(2, 15)} r0=1 x0=8",
        f"New Transformer.sub buses=[hv b0] conns=[{dice.choice(['wye', 'delta'])} wye] "
        f"kvs=[69 {dice.uniform(12.3, 13.1)}] kvas=[12000 12000] xhl={dice.uniform(5, 10)}",
    ]
    phases = {"b0": (1, 2, 3)}

    def at(bus, nodes):
        return ".".join([bus, *map(str, nodes)])

    def line(name, start, end, nodes):
        ends = [at(start, nodes), at(end, nodes)]
        dice.shuffle(ends)
        kind = f"r1=0.25 x1=0.45 r0=0.6 x0=1.4 c1=9 c0=4 length={dice.uniform(0.2, 3)}"
        kind = "switch=yes" if dice.random() < 0.12 else kind
        script.append(f"New Line.{name} phases={len(nodes)} bus1={ends[0]} bus2={ends[1]} {kind}")

    for k in range(1, size):
        above, bus = dice.choice(list(phases)[-3:]), f"b{k}"
        fewer = dice.sample(phases[above], dice.randint(1, len(phases[above])))
        nodes = phases[bus] = phases[above] if k < 3 or dice.random() < 0.7 else tuple(sorted(fewer))
        line(f"l{k}", above, bus, nodes)
        whole = len(nodes) == 3
        for n in range(dice.randint(1, 2)):
            places = [(f"phases=1 bus1={bus}.{dice.choice(nodes)} kv=7.2", 150)]
            places += [(f"phases=1 conn=delta bus1={at(bus, nodes[:2])} kv=12.47", 200)] * (len(nodes) > 1)
            places += [(f"bus1={bus} conn={dice.choice(['wye', 'delta'])} kv=12.47", 700)] * (2 * whole)
            (place, kw), model = dice.choice(places), dice.choice(MODELS)
            pf = dice.choice([0.85, 0.92, 0.97, -0.98])
            law = f"model={model} {ZIP if model == 8 else ''}"
            script.append(f"New Load.d{k}_{n} {place} kw={kw * dice.uniform(0.2, 1.5)} pf={pf} {law}")
        place, kw = (f"bus1={bus} kv=12.47", 800) if whole else (f"phases=1 bus1={bus}.{nodes[0]} kv=7.2", 150)
        if k == 1 or dice.random() < 0.4:
            kw *= dice.uniform(0.2, 1.2)
            script.append(f"New PVSystem.pv{k} {place} pmpp={kw} kva={1.2 * kw} vminpu=0.5 vmaxpu=1.5")
        if whole and dice.random() < 0.15:
            script.append(f"New Capacitor.c{k} bus1={bus} kv=12.47 kvar={dice.choice([300, 600])}")
        if whole and dice.random() < 0.2:
            conns = dice.choice(["delta wye", "wye wye", "delta delta", "wye delta"])
            script += [
                f"New Transformer.t{k} buses=[{bus} s{k}] conns=[{conns}] kvs=[12.47 0.48] kvas=[500 500] xhl=4",
                f"New Load.s{k} bus1=s{k} conn=delta kv=0.48 kw={dice.uniform(50, 300)} model={dice.randint(1, 5)}",
            ]
    for n in range(dice.randint(1, 3) * (seed % 2)):
        start, end = dice.sample(list(phases), 2)
        if nodes := sorted(set(phases[start]) & set(phases[end])):
            line(f"tie{n}", start, end, nodes)
    if seed % 2 and dice.random() < 0.25:
        shift = -30 * ("delta" in script[2])
        script.append(f"New Vsource.other bus1=b2 basekv=12.47 pu={pu} angle={shift - 1} r1=0.3 x1=2 r0=0.3 x0=2")
    return "\n".join([*script, "Set VoltageBases=[69 12.47 0.48]", "CalcVoltageBases", "Solve", ""])


class OpenDSS:
    """One engine for many circuits, since a new one for each is slow and is never freed."""

    def __init__(self):
        self.dss = opendssdirect.NewContext()
        self.dss.Basic.AllowChangeDir(False)

    def solve(self, script):
        """The voltage of each node in p.u., and the loss in kW; or None, where the engine cycles at a load's jump."""
        self.dss.Text.Commands(script + "\nSet Tolerance=1e-9 MaxIterations=300\nSolve")
        if not self.dss.Solution.Converged():  # On some circuits and processors, the engine's rounding is above 1e-9.
            self.dss.Text.Commands("Set Tolerance=1e-8\nSolve")
        if not self.dss.Solution.Converged():
            return None
        circuit = self.dss.Circuit
        return dict(zip(circuit.AllNodeNames(), circuit.AllBusMagPu(), strict=True)), circuit.Losses()[0] / 1e3
