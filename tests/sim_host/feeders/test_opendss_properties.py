"""Every property of the loads, units and sources of a circuit: it is honoured, has no effect, or draws a note.

Branches need no such list, since we take the admittance that OpenDSS makes of all their properties. Each entry is an
edit whose last property is the one meant.
"""

import pytest

from sim_host import InputError, plan
from tests.made_up_circuits import OpenDSS
from tests.made_up_days import LIMITS, assert_opendss_bears_out

CIRCUIT = """Clear
New Circuit.c basekv=12.47 pu=1.02 bus1=b0 r1=0.1 x1=0.5 r0=0.1 x0=0.5
New LoadShape.day npts=4 interval=6 mult=(0.3 1 0.8 0.5)
New LoadShape.other npts=3 interval=8 mult=(1 0.97 1.02) qmult=(0.5 1 0.7)
New TShape.heat npts=3 interval=8 temp=(10 60 30)
New GrowthShape.fast npts=1 year=(1) mult=(1.1)
New XYCurve.curve npts=3 xarray=(0 1 100) yarray=(0.9 0.97 0.7)
New PriceShape.tariff npts=4 interval=6 price=(20 90 30 120)
Set PriceCurve=tariff
New Line.l bus1=b0 bus2=b1 r1=0.3 x1=0.45 r0=0.7 x0=1.4 length=4
New Line.m bus1=b1 bus2=b2 r1=0.3 x1=0.45 r0=0.7 x0=1.4 length=2
New Load.model bus1=b1.1 phases=1 kv=7.2 kw=90 daily=other
New Load.home bus1=b2 kv=12.47 kw=600 pf=0.9 daily=day
New PVSystem.model bus1=b1 kv=12.47 pmpp=90 kva=100 enabled=no
New PVSystem.pv bus1=b2 kv=12.47 pmpp=300 kva=400 daily=day
New Generator.model bus1=b1 kv=12.47 kw=20 enabled=no
New Generator.set bus1=b1 kv=12.47 kw=100 daily=day
New Storage.model bus1=b1 kv=12.47 kwrated=50 kwhrated=300 enabled=no
New Storage.store bus1=b2 kv=12.47 kwrated=100 kva=120 kwhrated=700 %stored=50
Set VoltageBases=[12.47]
CalcVoltageBases
"""
PLACE = "bus1=b1; phases=3; phases=1 bus1=b1.2 kv=7.2; kv=12.6; conn=delta"
FOR_OTHER_STUDIES = "yearly=other; duty=other; spectrum=linear; basefreq=60"
FOR_DYNAMICS = "kvdc=5; kp=0.5; pitol=1; safevoltage=70; safemode; dynamiceq; dynout; amplimit=10; amplimitgain=0.5"
FOR_THE_USER = "class=2; debugtrace=no; userdata=x"

HONOURED = {
    "load.home": f"{PLACE}; like=model; enabled=no; kw=200; pf=-0.8; kvar=50; kva=400; model=5; daily=other; "
    "status=fixed; vminpu=1.03; vmaxpu=0.98; vmaxpu=1.3 vminpu=1.2 vlowpu=1.1; growth=fast; xfkva=500; "
    "xfkva=500 allocationfactor=0.7; model=4 cvrwatts=0.6; model=4 cvrvars=3; kwh=90000; kwh=90000 kwhdays=20; "
    "kwh=90000 cfactor=3; model=8 zipv=(0.3 0.3 0.4 0.5 0.2 0.3 0.5)",
    "pvsystem.pv": f"{PLACE}; like=model; enabled=no; irradiance=0.6; pmpp=500; %pmpp=70; p-tcurve=curve; "
    "p-tcurve=curve temperature=60; p-tcurve=curve tdaily=heat; effcurve=curve; daily=other; kva=250; pf=0.9; kvar=50; "
    "%cutout=30 %cutin=30; %cutin=30 %cutout=30; %cutin=30 %cutout=30 varfollowinverter=yes; "
    "kvar=350 wattpriority=yes; pf=0.9 pfpriority=yes; %pminnovars=40; %pminkvarmax=60; kvarmax=10; kvarmaxabs=10; "
    "vminpu=0.5; vmaxpu=1.5; balanced=yes; limitcurrent=yes",
    "generator.set": f"{PLACE}; like=model; enabled=no; kw=40; pf=0.95; kvar=10; daily=other; status=fixed; "
    "maxkvar=20; minkvar=-5; kva=200; mva=0.2; dispmode=price; dispmode=price dispvalue=50; "
    "dispmode=price dispvalue=50 forceon=yes; vminpu=0.5; vmaxpu=1.5; balanced=yes",
    "storage.store": f"{PLACE}; like=model; enabled=no; kw=30; kvar=40; kw=50 pf=0.9; kva=60; kwrated=70; "
    "%kwrated=50; kwhrated=900; kwhstored=200; %stored=10; %reserve=45; state=discharging; %effcharge=80; "
    "%effdischarge=75; %idlingkw=3; kvar=40 kvarmax=20; kvar=-40 kvarmaxabs=20; kvar=40 wattpriority=yes; "
    "pfpriority=yes; varfollowinverter=yes; %pminnovars=20; %pminkvarmax=40; vminpu=0.5; vmaxpu=1.5; "
    "limitcurrent=yes",
    "vsource.source": "bus1=b0.2.3.1; phases=3; enabled=yes; like=source; basekv=12.3; pu=0.99; angle=30; "
    "frequency=60; mvasc3=100; mvasc1=90; mvasc3=100 x1r1=2; mvasc1=90 x0r0=2; isc3=5000; isc1=4000; r1=0.5; x1=1; "
    "r0=0.5; x0=2; z1=(0.2 1); z0=(0.2 1); z2=(0.2 1); puz1=(0.1 0.5); puz0=(0.1 0.5); puz1=(0.1 0.5) puz2=(0.1 0.9); "
    "puz1=(0.1 0.5) basemva=50; sequence=negative; daily=other; model=ideal; model=ideal puzideal=(0.001 0.01)",
}
# On a day of the daily shapes. `--day` runs the yearly ones in just the same way.
NO_EFFECT = {
    "load.home": f"{FOR_OTHER_STUDIES}; class=2; vminnorm=0.9; vminemerg=0.8; %mean=20; %stddev=5; numcust=9; "
    "%seriesrl=20; relweight=2; puxharm=0.2; xrharm=3; rneut=5; xneut=2",
    "pvsystem.pv": f"{FOR_OTHER_STUDIES}; {FOR_DYNAMICS}; {FOR_THE_USER}; %r=20; %x=30; tyearly=heat; tduty=heat; "
    "dutystart=3",
    "generator.set": f"{FOR_OTHER_STUDIES}; {FOR_THE_USER}; xd=2; xdp=0.5; xdpp=0.3; h=3; d=2; xrdp=10; dutystart=3; "
    "shaftmodel; shaftdata; dynamiceq; dynout; fuelkwh=50; %fuel=50; %reserve=40; refuel=yes",
    "storage.store": f"{FOR_OTHER_STUDIES}; {FOR_DYNAMICS}; {FOR_THE_USER}; %r=20; %x=30; %idlingkvar=5; daily=other; "
    "timechargetrig=3; dynadll; dynadata",
    "vsource.source": f"{FOR_OTHER_STUDIES}; scantype=zero",
}
# With words of the note, or of the refusal.
NOTED = {
    "load.home": {
        "model=4 cvrcurve=other": "CVRCurve",
    },
    "pvsystem.pv": {"model=2": "constant power", "usermodel=own": "user-written", "controlmode=gfm": "grid-forming"},
    "generator.set": {
        "model=2": "constant power",
        "model=3 vpu=1.01": "constant power",
        "model=3 pvfactor=0.2": "constant power",
        "usermodel=own": "user-written",
        "fuelkwh=300 usefuel=yes": "fuel",
    },
    "storage.store": {
        "%cutin=10": "%CutIn",
        "%cutout=10": "%CutOut",
        "effcurve=curve": "EffCurve",
        "%charge=40": "%Charge",
        "%discharge=40": "%Discharge",
        "model=2": "constant power",
        "balanced=yes": "constant power",
        "kv=0.48": "constant power",
        "dispmode=follow": "replaces the dispatch",
        "dischargetrigger=0.8": "replaces the dispatch",
        "chargetrigger=0.4": "replaces the dispatch",
        "usermodel=own": "user-written",
        "controlmode=gfm": "grid-forming",
    },
    "vsource.source": {"bus2=b1": "Leave out Bus2"},
}


def edits(table, with_values=True):
    """A property that is listed with no value is one that a script cannot set by itself."""
    pairs = ((name, edit) for name, own in table.items() for edit in (own.split("; ") if isinstance(own, str) else own))
    return [(name, edit) for name, edit in pairs if "=" in edit or not with_values]


@pytest.fixture(scope="module")
def dss():
    return OpenDSS().dss


def planned(tmp_path, script):
    (tmp_path / "day.dss").write_text(script)
    return plan(tmp_path / "day.dss", voltage_limits=LIMITS)


@pytest.mark.parametrize("element", HONOURED)
def test_every_property_is_listed(dss, element):
    dss.Text.Commands(CIRCUIT)
    dss.Circuit.SetActiveElement(element)
    own = [edit for table in (HONOURED, NO_EFFECT, NOTED) for name, edit in edits(table, False) if name == element]
    listed = {[word for word in edit.split() if "=" in word or word == edit][-1].partition("=")[0] for edit in own}
    assert listed == set(map(str.lower, dss.CktElement.AllPropertyNames()))


@pytest.mark.slow
@pytest.mark.parametrize(("element", "edit"), edits(HONOURED))
def test_a_plan_honours_it(dss, tmp_path, element, edit):
    script = f"{CIRCUIT}Edit {element} {edit}\nSet Year={3 * edit.startswith('growth')}\n"
    assert_opendss_bears_out(dss, script, planned(tmp_path, script))


def voltages_of_the_day(dss, script):
    dss.Text.Commands(f"{script}\nSolve\nSet Mode=Daily Number=1 Stepsize=6h Tolerance=1e-10 MaxIterations=200")
    return [vm for _ in range(4) for vm in (dss.Solution.Solve(), dss.Circuit.AllBusMagPu())[1]]


@pytest.mark.parametrize("element", NO_EFFECT)
@pytest.mark.slow
def test_neither_opendss_nor_a_plan_heeds_it(dss, tmp_path, element):
    edited = CIRCUIT + "".join(f"Edit {name} {edit}\n" for name, edit in edits(NO_EFFECT) if name == element)
    assert voltages_of_the_day(dss, edited) == pytest.approx(voltages_of_the_day(dss, CIRCUIT), abs=1e-8)
    assert planned(tmp_path, edited)["value"] == pytest.approx(planned(tmp_path, CIRCUIT)["value"], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("element", "edit"), edits(NOTED))
def test_it_draws_a_note_or_a_refusal(tmp_path, element, edit):
    try:
        said = planned(tmp_path, f"{CIRCUIT}Edit {element} {edit}\n")["notes"]
    except InputError as refusal:
        said = [str(refusal)]
    assert any(NOTED[element][edit] in text for text in said), said
