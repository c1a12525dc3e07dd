"""The papers' studies on the IEEE feeders, which are not shipped: studies.py IEEE123Master.dss 8500/Master.dss

Both are in the IEEETestCases folder of OpenDSS. Add --nodal for enapp with one bus in each area, which is slow.
"""

import resource
import sys
import time

from sim_host import load_feeder, solve
from sim_host.feeders.synthetic import with_pv

VARIANTS = ("c-admm", "rb-admm", "a-admm", "d-admm", "d-sdp-admm")
LIMITS = (0.9, 1.1)  # the feeders' own settled taps put a few buses outside 0.95-1.05


def show(title, feeder, algorithm, best=None, **options):
    result = solve(feeder, algorithm=algorithm, objective="loss", voltage_limits=LIMITS, **options)
    gap = f", {result.value / best - 1:+.0e} from newton" if best and result.value else ""
    print(
        f"{title}: {algorithm} {result.status}, {result.iterations} iterations, {result.seconds:.1f} s{gap}", flush=True
    )
    return result


def opendss_flow(master):
    before = peak_mib()
    import opendssdirect

    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'Redirect "{master}"')
    dss.Text.Command("Set MaxIterations=1000 Tolerance=1e-8")
    began = time.perf_counter()
    dss.Solution.Solve()
    print(f"8500: OpenDSS power flow {time.perf_counter() - began:.2f} s, {peak_mib() - before:.0f} MiB more")


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(ieee123, ieee8500):
    def balanced_8500():
        return with_pv(load_feeder(ieee8500, balanced=True), 0.1, 1.0)

    if "--nodal" in sys.argv:
        large = balanced_8500()
        show("balanced 8500, a bus an area", large, "enapp", show("balanced 8500", large, "newton").value, areas="all")
        return
    opendss_flow(ieee8500)
    show("three-phase 8500, 10% PV", with_pv(load_feeder(ieee8500), 0.1, 1.0), "newton")
    print(f"this process has peaked at {peak_mib():.0f} MiB")
    for share in (0.1, 0.3, 0.5):
        feeder, title = with_pv(load_feeder(ieee123, balanced=True), share, 1.0), f"balanced 123, {share:.0%} PV"
        best = show(title, feeder, "newton").value
        for algorithm in VARIANTS:
            show(title, feeder, algorithm, best, areas=4)
    feeder = with_pv(load_feeder(ieee123), 0.6, 1.0)
    show("three-phase 123", feeder, "enapp", show("three-phase 123", feeder, "newton").value, areas=4)
    large = balanced_8500()
    show("balanced 8500", large, "d-sdp-admm", show("balanced 8500", large, "newton").value, areas=4)


if __name__ == "__main__":
    paths = [argument for argument in sys.argv[1:] if argument != "--nodal"]
    main(*paths) if len(paths) == 2 else print(__doc__)
