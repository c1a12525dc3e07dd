"""What `envelopes` makes of its arguments, and does on whichever site it is given."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from agent.errors import InputError
from agent.grid.conditions import AS_FILED
from agent.grid.elements import place_ids
from agent.grid.horizon import PROPORTIONAL, RULES, Corners, Horizon
from sim_host.execution.events import Compiling, Waiting, Worked, as_progress, to_all
from sim_host.execution.runner import Runner
from sim_host.feeders import is_circuit, load_profile
from sim_host.model.feeder import Feeder
from sim_host.model.notes import gathered_notes
from sim_host.model.validate import amended
from sim_host.operating_envelopes.customers import Maxima, Named, customers_of, with_customers
from sim_host.operating_envelopes.result import envelopes_result
from sim_host.operating_envelopes.study import Brief, study
from sim_host.options import FilePath
from sim_host.results.result import Result
from sim_host.sites import RunSite

MOST_SLOPES = 5_000_000  # nodes times customers, of which the search keeps a few arrays


@dataclass
class EnvelopeCommand:
    customers: Named
    buses: str | Iterable[str | int] | None
    usual: Maxima
    rule: str
    profile: FilePath | None
    day: int | None
    hosting: bool

    def pose(self, feeder: Feeder) -> Feeder:
        if self.rule not in RULES:
            raise InputError(f"--rule is {self.rule!r:.40}. Use one of {', '.join(RULES)}.")
        if self.hosting and self.rule != PROPORTIONAL:
            raise InputError("--hosting-capacity takes one bus at a time, so there is nothing to share. Drop --rule.")
        with gathered_notes() as notes:
            customers = customers_of(feeder, self.customers, self.buses, self.usual)
            if (nodes := len(place_ids(feeder.buses))) * len(customers) > MOST_SLOPES:
                raise InputError(
                    f"{feeder.name} has {nodes:,} nodes, so it may have {MOST_SLOPES // nodes:,} customers, and not "
                    f"{len(customers):,}. List fewer."
                )
            self._brief = Brief(customers, self.rule, [AS_FILED], None, self.hosting)
            if self.profile is not None or self.day is not None:
                path = Path(feeder.origin if self.profile is None else self.profile)
                if self.profile is None and not is_circuit(path):
                    raise InputError(
                        f"--day picks from an OpenDSS circuit's yearly shapes, and {feeder.name} has none."
                    )
                profile = load_profile(path, feeder, self.day, priced=False, for_a_plan=True)
                if "source_voltage" in feeder.options and profile.steps[0].source_vm and not is_circuit(path):
                    raise InputError(f"{path} has a source_voltage column, which would override --source-voltage.")
                self._brief = self._brief._replace(periods=profile.steps, step_s=profile.step_s)
            posed = with_customers(feeder, customers)
        corners = Corners(self.rule, {customer.unit: (1.0, 0.0) for customer in customers})
        horizon = Horizon(1.0, [AS_FILED, AS_FILED], corners=corners)  # each job has its own; this shows their kind
        return amended(posed, horizon=horizon, notes=tuple(dict.fromkeys((*feeder.notes, *notes))))

    def work(self, site: RunSite) -> Result:
        began, brief, progress = time.monotonic(), self._brief, site.options.progress
        is_many = brief.hosting or brief.step_s is not None
        publish = as_progress(progress, Compiling, Waiting, Worked) if is_many else as_progress(progress)
        runner = Runner(
            site.testbed, site.options.settings, site.transport, site.partition, to_all(publish, site.watchers)
        )
        found = site.transport.drive(study(runner, brief, publish))
        result = envelopes_result(runner.feeder, brief, found, time.monotonic() - began)

        def report(folder: Path) -> None:
            from sim_host.operating_envelopes.page import envelopes_page  # matplotlib is slow to import

            envelopes_page(runner.feeder, result).write(folder)

        return site.outputs.write(runner.feeder, result, report)
