"""The `opf-agent` command. It uses argparse, because typer would add 12 MiB to a daemon."""

import logging
import os
import socket
import sys
from argparse import SUPPRESS, ArgumentParser
from pathlib import Path

from agent import __version__
from agent.algorithms.suitability import loop_in
from agent.command import run_command
from agent.daemon.config_file import load_config
from agent.daemon.event_loop import run_loop
from agent.daemon.service import serve
from agent.daemon.udp import open_socket
from agent.devices import require_packages, warn_of_hidden_plugins
from agent.errors import InputError


def parser() -> ArgumentParser:
    purpose = "The daemon that solves one Pi's share of a distributed optimal power flow."
    whole = ArgumentParser("opf-agent", description=purpose, allow_abbrev=False)
    whole.add_argument("--version", action="version", version=f"edge-opf {__version__}")
    commands = whole.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (run, check):
        one = commands.add_parser(
            command.__name__, help=command.__doc__, description=command.__doc__, allow_abbrev=False
        )
        one.set_defaults(command=command)
        one.add_argument("config", type=Path, metavar="CONFIG.yaml", help="its file, as `opf-host deploy` writes it")
        one.add_argument("--keys", type=Path, metavar="FILE", help="use these keys, not those that the config names")
        if command is run:  # for a host that starts us
            one.add_argument("--socket-fd", type=int, help=SUPPRESS)
            one.add_argument("--lifeline", action="store_true", help=SUPPRESS)
    return whole


def run(config: Path, keys: Path | None, socket_fd: int | None, lifeline: bool) -> None:
    """Run the daemon for this Pi's buses, until SIGTERM or Ctrl-C."""
    settings = load_config(config, keys)
    require_packages(settings.devices)
    sock = open_socket(settings.listen) if socket_fd is None else socket.socket(fileno=socket_fd)
    is_timed = lifeline or _logs_to_journal()  # a host that starts a daemon passes on its log at once
    form = "%(message)s" if is_timed else "%(asctime)s %(message)s"
    logging.basicConfig(level=logging.INFO, format=form, datefmt="%Y-%m-%dT%H:%M:%S%z", force=True)
    run_loop(serve(settings, sock, lifeline))


def _logs_to_journal() -> bool:
    """systemd names the journal's stream in a variable, which a desktop's terminals inherit too."""
    stream = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def check(config: Path, keys: Path | None) -> None:
    """Check a config and its keys, without starting the daemon."""
    settings = load_config(config, keys)
    if problem := settings.schedule_problem():
        raise InputError(f"{config}: its 'schedule' cannot run: {problem}")
    require_packages(settings.devices)
    warn_of_hidden_plugins({device.driver for device in settings.devices})
    served = f"bus {', '.join(bus.id for bus in settings.buses)}" if settings.buses else "whatever the host hands it"
    print(f"{config}: good. Listens on {settings.listen} for {served}.")
    for port, address, impairment in settings.neighbours:
        print(f"  {port.role} {port.neighbour} at {address}{' (impaired on purpose)' if impairment.active else ''}")
    for device in settings.devices:
        written = settings.control.write and device.takes_setpoints
        print(f"  {device.label}: {f'is given the set-points of {device.generator}' if written else 'never written'}")
    for loop in filter(None, map(loop_in, settings.areas())):
        print(f"warning: {loop}, so this daemon refuses every method that is for radial feeders")
    if not settings.keys:
        print("warning: authentication is off, so anyone on the network can steer this daemon")
    if settings.schedule and not any(unit.source for unit in settings.generators):
        print("warning: 'schedule' has no effect, because only the daemon that holds a source starts runs")


def main() -> None:
    logging.basicConfig(format="warning: %(message)s")
    if not sys.argv[1:]:
        parser().print_help()
        sys.exit(2)
    arguments = vars(parser().parse_args())
    run_command(lambda: arguments.pop("command")(**arguments))
