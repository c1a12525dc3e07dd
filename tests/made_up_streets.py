"""Seeded low-voltage streets, and two judges of their envelopes: OpenDSS, and IPOPT on OpenDSS's admittances."""

import itertools
import random
import time
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse

LIMITS = (0.94, 1.10)
VOLTS = 400 / sqrt(3)
_TURN = np.exp(2j * np.pi / 3)


class House(NamedTuple):
    name: str
    phase: int
    kw: float
    kvar: float


class Street(NamedTuple):
    text: str
    houses: list
    ratings: dict  # by a customer's bus: its most kW of export and of import
    neutral: int  # the node against which voltages are taken; 0 is ground
    amps: float | None  # the limit of the mains

    def options(self, folder):
        """The arguments of `envelopes`."""
        (folder / "street.dss").write_text(self.text)
        given = {"feeder": folder / "street.dss", "customers": self.ratings, "voltage_limits": LIMITS}
        return given | ({"ampacities": True} if self.amps else {})


def street(seed, customers, houses=None, four_wire=False, ring=False, amps=None):
    """Mains of about 250 m leave one transformer. Each has up to 12 poles, with about three houses at each."""
    dice, houses = random.Random(seed), houses or 2 * customers + 2
    poles, wires = max(houses // 3, 3), ".1.2.3.4" if four_wire else ""
    kva = max(50, 50 * round(houses / 10))
    lines = [
        "Clear",
        "Set DefaultBaseFrequency=50",
        "New Circuit.street bus1=grid basekv=11 pu=1.0 mvasc3=200 mvasc1=160",
        f"New Transformer.station buses=[grid pole0{wires}] conns=[delta wye] kvs=[11 0.415] kvas=[{kva} {kva}]",
        "~ xhl=4.2 %loadloss=1.3" + " normhkva=1e5" * bool(amps),
    ]
    if four_wire:
        lines += [
            "New Reactor.earth phases=1 bus1=pole0.4 bus2=pole0.0 r=2 x=0 normamps=0",
            "New Linecode.main nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]",
            "~ rmatrix=[0.37|0.05 0.37|0.05 0.05 0.37|0.05 0.05 0.05 0.37]",
            "~ xmatrix=[0.76|0.66 0.76|0.64 0.66 0.76|0.66 0.64 0.66 0.76]",
            "New Linecode.service nphases=2 units=km rmatrix=[1.2|0.05 1.2] xmatrix=[0.8|0.72 0.8] cmatrix=[0|0 0]",
        ]
    else:
        lines += [
            "New Linecode.main nphases=3 r1=0.32 x1=0.09 r0=1.28 x0=0.4 c1=0 c0=0 units=km",
            "New Linecode.service nphases=1 r1=2.3 x1=0.16 r0=2.3 x0=0.16 c1=0 c0=0 units=km",
        ]
    spans = [
        (0 if pole % 12 == 1 else pole - dice.randint(1, min(3, (pole - 1) % 12)), pole) for pole in range(1, poles + 1)
    ]
    for number, (near, far) in enumerate(spans + [(0, poles)] * ring, 1):
        ends, metres = (
            f"bus1=pole{near}{wires} bus2=pole{far}{wires}",
            dice.randint(25, 60) * (4 if number > poles else 1),
        )
        lines.append(
            f"New Line.main{number} {ends} linecode=main length={metres} units=m" + f" normamps={amps}" * bool(amps)
        )
    homes = []
    for number in range(1, houses + 1):
        kw = round(dice.uniform(0.3, 1.8), 2)
        homes.append(home := House(f"house{number}", dice.randint(1, 3), kw, round(0.25 * kw, 2)))
        nodes = f".{home.phase}" + ".4" * four_wire
        ends = f"bus1=pole{dice.randint(1, poles)}{nodes} bus2={home.name}{nodes}"
        lines += [
            f"New Line.service{number} phases={1 + four_wire} {ends} linecode=service",
            f"~ length={dice.randint(8, 35)} units=m",
            f"New Load.{home.name} phases=1 bus1={home.name}{nodes} kv=0.23 kw={kw} kvar={home.kvar}",
            "~ vminpu=0.5 vmaxpu=1.5",
        ]
    lines += ["Set VoltageBases=[11 0.4]", "CalcVoltageBases", ""]
    chosen = sorted(dice.sample(range(houses), customers))
    ratings = {homes[k].name: (dice.choice((5, 10, 15)), dice.choice((7, 14, 22))) for k in chosen}
    return Street("\n".join(lines), homes, ratings, 4 * four_wire, amps)


def _opened(made, *more):
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Text.Commands([*made.text.splitlines(), *more, "set tolerance=1e-9 maxiterations=200", "solve"])
    return dss


def _service_voltages(made, nodes):
    """The matrix that gives each low-voltage phase's p.u. from the nodes' volts, and the name of each row."""
    names = [node for node in nodes if not node.startswith("grid.") and node[-1] in "123"]
    form, number = sparse.lil_array((len(names), len(nodes))), {node: k for k, node in enumerate(nodes)}
    for row, name in enumerate(names):
        form[row, number[name]] = 1 / VOLTS
        if made.neutral:
            form[row, number[name[:-1] + "4"]] = -1 / VOLTS
    return form.tocsr(), names


class Worst(NamedTuple):
    lowest: float  # p.u.
    highest: float
    unbalance: float
    amps: float  # in any conductor of the mains


def every_corner(count):
    return itertools.product((0, 1), repeat=count)


def worst_in_opendss(made, envelopes, positions, load=1.0):
    """Over these combinations, each with a position for each customer: 0 at its import limit, and 1 at its export."""
    dss, kvar = _opened(made), {house.name: load * house.kvar for house in made.houses}
    for house in made.houses:
        dss.Text.Command(f"Load.{house.name}.kw={load * house.kw} kvar={kvar[house.name]}")
    service, names = _service_voltages(made, dss.Circuit.AllNodeNames())
    poles = np.array([k for k, name in enumerate(names) if name.startswith("pole")]).reshape(-1, 3)
    mains = [name for name in dss.Lines.AllNames() if name.startswith("main")] if made.amps else []
    found = []
    for position in positions:
        for row, t in zip(envelopes, position, strict=True):
            dss.Loads.Name(row["bus"])
            dss.Loads.kW((1 - t) * row["import_kw"] - t * row["export_kw"])
            dss.Loads.kvar(kvar[row["bus"]])
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        volts = service @ np.array(dss.Circuit.AllBusVolts()).view(complex)
        positive, negative = (abs(volts[poles] @ turn ** np.arange(3)) for turn in (_TURN, _TURN**2))
        amps = [0.0]
        for name in mains:
            dss.Lines.Name(name)
            amps += dss.CktElement.CurrentsMagAng()[: 2 * dss.CktElement.NumConductors() : 2]
        found.append((-abs(volts).min(), abs(volts).max(), (negative / positive).max(), max(amps)))
    lowest, *others = np.max(found, axis=0)
    return Worst(-lowest, *others)


class Optimum(NamedTuple):
    value: float  # kW, as the result of that rule has it
    seconds: float  # in IPOPT, without building the model
    iterations: int


def widest_by_ipopt(made, positions, rule="proportional"):
    """The envelopes that keep the voltages within their limits at these combinations."""
    import casadi as ca

    dss = _opened(made, "BatchEdit Load..* enabled=no")
    nodes = [node.lower() for node in dss.Circuit.YNodeOrder()]
    admittance = sparse.csc_array(dss.YMatrix.getYsparse(), shape=(len(nodes),) * 2) * VOLTS**2 / 1e3  # kVA
    unloaded = np.array(dss.Circuit.YNodeVArray()).view(complex) / VOLTS
    service, names = _service_voltages(made, nodes)
    service = service * VOLTS
    across = service[[names.index(f"{house.name}.{house.phase}") for house in made.houses]]
    G, B, S, A = (ca.DM(sparse.csc_matrix(part)) for part in (admittance.real, admittance.imag, service, across))

    # One corner: the balance of currents, Y (V - V0) + what the houses draw = 0, and the squared voltages.
    e, f, kw = ca.SX.sym("e", len(nodes)), ca.SX.sym("f", len(nodes)), ca.SX.sym("kw", len(made.houses))
    kvar, u, w = ca.DM([house.kvar for house in made.houses]), A @ e, A @ f
    de, df, squared = e - unloaded.real, f - unloaded.imag, u**2 + w**2
    scale = ca.DM(1 / abs(admittance.diagonal()))
    real = scale * (G @ de - B @ df + A.T @ ((kw * u + kvar * w) / squared))
    imaginary = scale * (B @ de + G @ df + A.T @ ((kw * w - kvar * u) / squared))
    corner = ca.Function("corner", [e, f, kw], [ca.vertcat(real, imaginary, (S @ e) ** 2 + (S @ f) ** 2)])

    most = np.array(list(made.ratings.values()), dtype=float)
    shares = ca.SX.sym("shares", 1 if rule == "equal" else len(most), 2)
    limits = ca.repmat(shares, len(most) // shares.shape[0], 1) * most
    theirs = [[house.name for house in made.houses].index(bus) for bus in made.ratings]
    unknowns, rows = [ca.vec(shares)], []
    for position in positions:
        t, drawn = np.array(position, dtype=float), ca.SX([house.kw for house in made.houses])
        drawn[theirs] = (1 - t) * limits[:, 1] - t * limits[:, 0]
        unknowns += [ca.SX.sym("e", len(nodes)), ca.SX.sym("f", len(nodes))]
        rows.append(corner(*unknowns[-2:], drawn))
    goal = -ca.sum1(ca.vec(limits if rule == "total" else ca.log(limits)))
    problem = {"x": ca.vertcat(*unknowns), "f": goal, "g": ca.vertcat(*rows)}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-8, "bound_relax_factor": 0.0}
    solver = ca.nlpsol("envelopes", "ipopt", problem, {"ipopt": options, "print_time": False})

    count, free = shares.numel(), np.full(2 * len(nodes) * len(rows), np.inf)
    lows, highs = (np.tile(np.r_[np.zeros(2 * len(nodes)), np.full(len(names), vm**2)], len(rows)) for vm in LIMITS)
    start = np.r_[np.full(count, 0.1), np.tile(np.r_[unloaded.real, unloaded.imag], len(rows))]
    began = time.perf_counter()
    found = solver(x0=start, lbx=np.r_[np.zeros(count), -free], ubx=np.r_[np.ones(count), free], lbg=lows, ubg=highs)
    seconds, best = time.perf_counter() - began, -float(found["f"])
    assert solver.stats()["success"], solver.stats()["return_status"]
    return Optimum(best if rule == "total" else float(np.exp(best / most.size)), seconds, solver.stats()["iter_count"])
