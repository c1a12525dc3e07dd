"""`opf-host demo`."""

from pathlib import Path

import typer

from sim_host import api
from sim_host.cli import options as o
from sim_host.cli.display import agents_table, progress_line, table
from sim_host.feeders import load_feeder
from sim_host.outputs import REPORT_NAME, make_folder, remove_report
from sim_host.paper import TESTBED_FEEDER, TESTBED_PIS
from sim_host.result import FORMAT, Result


def demo(out: o.Out = Path("demo-out"), as_json: o.Json = False) -> None:
    """Run Cheng and Chow's testbed here: case141 with seven buses on UDP daemons, by their method and by ours."""
    assert out is not None
    remove_report(make_folder(out))
    feeder = load_feeder(TESTBED_FEEDER)
    with progress_line() as progress:
        runs = [
            api.solve(feeder, algorithm=name, edge=TESTBED_PIS, out=out / name, progress=progress)
            for name in ("pds", "newton")
        ]

    from sim_host.report.run_page import run_page
    from sim_host.report.traffic import saved_traffic

    named = {run.algorithm: run for run in runs}
    run_page(feeder, named, {name: saved_traffic(out / name) for name in named}).write(out)
    if as_json:
        print(Result(format=FORMAT, runs=runs).to_json())
    else:
        print(f"{TESTBED_FEEDER}: buses {','.join(TESTBED_PIS)} on UDP daemons, the other 134 in this process")
        for run in runs:
            print(f"\n{run.algorithm}: {run.status} {run.message}".rstrip())
            print(agents_table(run.agents, run.seconds))
        if all(run.status == "converged" for run in runs):
            columns = [_summary(run) for run in runs]
            print("\n" + table(("", "pds", "newton"), [(key, *(c[key] for c in columns)) for key in columns[0]]))
        print(f"\nThe report is {out / REPORT_NAME}; results and captures are beside it")
    raise typer.Exit(0 if all(run.status == "converged" for run in runs) else 1)


def _summary(run: Result) -> dict[str, str]:
    def per_agent(what: str) -> float:
        return float(sum(agent[f"{what}_sent"] + agent[f"{what}_received"] for agent in run.agents) / len(run.agents))

    return {
        "cost per hour": f"{run.value:.5f}",
        "loss, kW": f"{run.loss_kw:.3f}",
        "voltage error in the AC check, p.u.": f"{run.check['voltage_error_pu']:.0e}",
        "iterations": f"{run.iterations:,}",
        "seconds": f"{run.seconds:.2f}",
        "packets per agent, in and out": f"{per_agent('packets'):,.0f}",
        "kB per agent, in and out": f"{per_agent('bytes') / 1e3:,.1f}",
    }
