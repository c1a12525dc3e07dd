"""`opf-host deploy`."""

import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from agent.devices import warn_of_hidden_plugins
from agent.errors import InputError
from sim_host.cli import options as o
from sim_host.execution.placement import Pi, place
from sim_host.execution.suitability import require_small_bids
from sim_host.testbed.file import load_testbed

_PUSH, _OFFLINE = "Push", "Offline Pis"

Folder = Annotated[Path, Option(metavar="DIR", help="Write the bundles in this folder.")]
Wheels = Annotated[
    Path | None, Option(metavar="DIR", help="Install only from this folder's wheels.", rich_help_panel=_OFFLINE)
]
Download = Annotated[
    bool, Option("--download", help="First have pip gather the wheels that --wheels lacks.", rich_help_panel=_OFFLINE)
]
PiPython = Annotated[
    str | None, Option(metavar="3.N", help="The Pis' Python; --download assumes 3.11.", rich_help_panel=_OFFLINE)
]
PiMachine = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="armv7l for a 32-bit OS; --download assumes aarch64.",
        rich_help_panel=_OFFLINE,
    ),
]
Push = Annotated[bool, Option("--push", help="Install and start the daemons, over ssh.", rich_help_panel=_PUSH)]
Uninstall = Annotated[
    bool, Option("--uninstall", help="With --push: remove the daemons from the Pis.", rich_help_panel=_PUSH)
]
Only = Annotated[
    list[str] | None,
    Option(metavar="BUS", help="Push only to the Pi that has this bus. Repeatable.", rich_help_panel=_PUSH),
]
SshConfig = Annotated[
    Path | None, Option(metavar="FILE", help="Give ssh this config file (ssh -F).", rich_help_panel=_PUSH)
]
SshOption = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="Give ssh this option (ssh -o). Repeatable.", rich_help_panel=_PUSH),
]


def deploy(
    testbed: o.TestbedPath,
    out: Folder = Path("bundles"),
    wheels: Wheels = None,
    download: Download = False,
    pi_python: PiPython = None,
    pi_machine: PiMachine = None,
    push: Push = False,
    uninstall: Uninstall = False,
    only: Only = None,
    ssh_config: SshConfig = None,
    ssh_option: SshOption = None,
) -> None:
    """Write a bundle for each Pi, with its config, keys, code and installer; --push also installs them."""
    from sim_host.testbed import bundle, offline  # here, so that the other commands start sooner
    from sim_host.testbed import push as ssh

    # Check all the flags before anything is written.
    if not push and (uninstall or only or ssh_config or ssh_option):
        raise InputError("--uninstall, --only, --ssh-config and --ssh-option act on the Pis. Add --push.")
    if wheels is None and (download or pi_python or pi_machine):
        raise InputError("--download, --pi-python and --pi-machine act on a folder of wheels. Add --wheels DIR.")
    minor = offline.python_minor(pi_python)
    offline.check_machine(pi_machine)
    ssh_arguments = _ssh_arguments(ssh_config, ssh_option or [])
    placement = place(load_testbed(testbed, deploying=not uninstall))
    chosen = _chosen(placement.testbed.pis, only)
    places = ssh.destinations(placement.testbed.pis) if push else {}

    # Make the bundles. Uninstalling takes only the installer.
    if uninstall:
        bundles = [bundle.Bundle(pi, "", {bundle.INSTALLER: bundle.shipped_file(bundle.INSTALLER)}) for pi in chosen]
    else:
        if placement.testbed.schedule is not None:
            require_small_bids(placement, placement.testbed.schedule.settings)
        warn_of_hidden_plugins({device.driver for config in placement.daemons for device in config.devices})
        bundles = bundle.make_bundles(placement, testbed.parent)
        if wheels is not None:
            if download:
                target = offline.Target(minor or offline.OLDEST_MINOR, pi_machine or offline.MACHINES[0])
                minor, pi_machine = target
                _note(f"gathering the wheels for {target} in {wheels}")
                offline.download_wheels(bundles, wheels, target)
            bundles, suited = offline.add_wheels(bundles, wheels, minor, pi_machine)
            _note(f"the wheels are complete for {' and '.join(map(str, suited)) or 'each Pi, but not on one system'}")
        for folder in bundle.write_bundles(bundles, out):
            _note(f"removed the bundle {folder}, which is not in this testbed; a Pi that has it runs until uninstalled")
    if not push:
        for each in bundles:
            print(f"{out / each.folder}  for {each.pi.address}")
        _note("To install them, add --push; or copy each folder to its Pi and run `sudo sh install.sh` in it.")
        return

    # Push them, and report on each Pi as it finishes.
    failed = set()
    for report in ssh.push(
        [each for each in bundles if each.pi in chosen],
        places,
        ssh_arguments,
        ["--uninstall"] if uninstall else [],
        on_login=lambda pi, place: _note(f"{pi.title}: logging in to {place}"),
    ):
        name = f"{report.pi.title} at {report.destination}"
        if report.succeeded:
            warnings = [line for line in report.lines[:-1] if line.startswith("warning:")]
            print("\n  ".join([f"{name}: {report.lines[-1]}", *warnings]), flush=True)
        else:
            failed.add(report.pi)
            print("\n  ".join([f"{name} failed:", *report.lines]), file=sys.stderr)
    if failed:
        names = ", ".join(pi.title for pi in chosen if pi in failed)
        print(f"error: {len(failed)} of {len(chosen)} Pis failed: {names}. Retry with --only BUS.", file=sys.stderr)
        raise typer.Exit(1)


def _chosen(pis: Iterable[Pi], only: list[str] | None) -> list[Pi]:
    chosen = [pi for pi in pis if not only or set(only) & {pi.id, *pi.buses}]
    for bus in only or []:
        if not any(bus in (pi.id, *pi.buses) for pi in chosen):
            raise InputError(f"--only names bus {bus!r}, which is on no Pi. Give one bus or name to each --only.")
    return chosen


def _ssh_arguments(config: Path | None, options: list[str]) -> list[str]:
    if config is not None and (config.is_dir() or not config.exists()):
        raise InputError(f"{config}: there is no such ssh config file. Check the path.")
    arguments = [] if config is None else ["-F", str(config)]
    for option in options:
        if not re.fullmatch(r"[A-Za-z0-9]+[= ].+", option):
            raise InputError(f"--ssh-option is {option[:80]!r}. Write it like User=pi or IdentityFile=lab.key.")
        arguments += ["-o", option]
    return arguments


def _note(text: str) -> None:
    print(text, file=sys.stderr)
