"""`opf-host watch`."""

import contextlib
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from sim_host.cli import options as o
from sim_host.testbed.file import load_testbed

if TYPE_CHECKING:
    from sim_host.watch.live import LivePage

PORT, LOOPBACK = 8750, "127.0.0.1"
Port = Annotated[int, typer.Option(help="The page's TCP port; 0 is any that is free.", rich_help_panel="Page")]
Listen = Annotated[
    str, typer.Option(metavar="ADDRESS", help="Serve the page here; 0.0.0.0 is everywhere.", rich_help_panel="Page")
]
AllowHost = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Also answer browsers that ask for this name.", rich_help_panel="Page"),
]


def watch(
    testbed: o.TestbedPath,
    port: Port = PORT,
    listen: Listen = LOOPBACK,
    allow_host: AllowHost = None,
    timeout: Annotated[float, typer.Option(min=0.1, max=3600, help="Call a Pi silent after this many seconds.")] = 3.0,
) -> None:
    """Serve a live page of the testbed, and its metrics for Prometheus, until Ctrl-C."""
    loaded = load_testbed(testbed)
    with contextlib.suppress(KeyboardInterrupt), live_page(port, listen, allow_host, timeout) as page:
        page.show(loaded, testbed.stem, testbed)
        page.wait()


def live_page(port: int, listen: str, names: list[str] | None, timeout: float = 3.0) -> "LivePage":
    from sim_host.watch.live import LivePage  # its server is slow to import
    from sim_host.watch.server import PageAddress

    page = LivePage(PageAddress(listen.strip("[]"), port, names or ()), timeout)
    print(f"The page is at {page.url} and its metrics at {page.url}metrics", file=sys.stderr, flush=True)
    return page
