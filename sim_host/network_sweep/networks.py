"""The networks of a sweep: those with names, and every combination of the figures that a user lists."""

from collections.abc import Iterable, Mapping
from itertools import product
from math import inf, prod
from typing import Any, NamedTuple

from agent.errors import InputError
from agent.formats.document import did_you_mean
from sim_host.execution.simulation.medium import LinkQuality

Figures = str | float | Iterable[str | float] | None  # one, several, or several in a text with commas
Names = str | Iterable[str] | None
MOST_NETWORKS = 1000


class Quantity(NamedTuple):
    title: str
    least: float
    most: float
    hint: str = ""


QUANTITIES = {  # by the fields of `LinkQuality` that may be swept, which are also the options' names
    "drop": Quantity("share of datagrams lost", 0, 1, ", such as 0.1 for 10%"),
    "delay_ms": Quantity("delay each way (ms)", 0, 10_000),
    "jitter_ms": Quantity("jitter (ms)", 0, 10_000),
    "bandwidth_kbps": Quantity("bandwidth (kbit/s)", 0.1, inf),
    "burst_ms": Quantity("mean burst of loss (ms)", 0, 600_000),
}


class SweptNetwork(NamedTuple):
    name: str  # of the named network that gives the figures which the user does not; empty if none does
    quality: LinkQuality


def _throttled(profile: str, ours: str) -> str:
    return (
        f"The delay is half the latency, and the bandwidth the upload speed, of the profile {profile!r} in Firefox's "
        f"network throttling. {ours} our own assumptions."
    )


NAMED = {  # each one's figures, and where they come from
    "ethernet": (LinkQuality(0, 0.2, 0, 100_000), "The bandwidth is 100BASE-TX's. The delay is our own assumption."),
    "wifi": (
        LinkQuality(0.01, 1, 1, 15_000, burst_ms=20, shared=True),
        _throttled("Wi-Fi", "Loss, bursts, jitter and the shared channel are"),
    ),
    "4g": (LinkQuality(0.005, 10, 5, 3000), _throttled("Regular 4G/LTE", "Loss and jitter are")),
    "3g": (LinkQuality(0.01, 50, 20, 250), _throttled("Regular 3G", "Loss and jitter are")),
    "gprs": (LinkQuality(0.02, 250, 100, 20), _throttled("GPRS", "Loss and jitter are")),
}


def listed(given: Figures) -> list[Any]:
    if isinstance(given, str):
        return [word.strip() for word in given.split(",")]
    return [] if given is None else list(given) if isinstance(given, Iterable) else [given]


def figure(name: str, given: Any, least: float, most: float, hint: str = "") -> float:
    """The value of the option of this name, once it is known to be a number in range."""
    try:
        if least <= (value := float(given)) <= most and not isinstance(given, bool):
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    span = f"from {least:g} to {most:,.0f}" if most < inf else f"of {least:g} or more, or inf for no limit"
    raise InputError(f"--{name.replace('_', '-')} has {given!r:.40}. Give a number {span}{hint}.")


def networks_of(names: Names, lists: Mapping[str, Figures], shared: bool | None) -> list[SweptNetwork]:
    """The `lists` replace the figures of the named networks, or of a perfect one. With neither, all that are named."""
    axes: dict[str, list[Any]] = {}
    for key, given in lists.items():
        if values := {figure(key, value, *QUANTITIES[key][1:]) for value in listed(given)}:
            axes[key] = sorted(values, reverse=key == "bandwidth_kbps")  # the best first
    chosen = list(dict.fromkeys(str(name).lower() for name in listed(names))) or ([] if axes else list(NAMED))
    for name in chosen:
        if name not in NAMED:
            mend = did_you_mean(name, list(NAMED)) or f" Use one of {', '.join(NAMED)}."
            raise InputError(f"--network: none is named {name!r:.40}.{mend}")
    if (count := max(len(chosen), 1) * prod(map(len, axes.values()))) > MOST_NETWORKS:
        raise InputError(f"these lists make {count:,} networks, and the limit is {MOST_NETWORKS:,}. Shorten them.")
    if shared is not None:
        axes["shared"] = [bool(shared)]
    bases = {name: NAMED[name][0] for name in chosen} or {"": LinkQuality()}
    networks = [
        SweptNetwork(name, base._replace(**dict(zip(axes, values, strict=True))))
        for name, base in bases.items()
        for values in product(*axes.values())
    ]
    qualities = [network.quality for network in networks]
    if any(axes.get("burst_ms", ())) and not any(quality.drop for quality in qualities):
        raise InputError("--burst-ms says how losses bunch together, and nothing is lost. Add --drop.")
    if shared and not any(quality.bandwidth_kbps < inf or quality.burst_ms for quality in qualities):
        raise InputError("--shared changes nothing on a channel with no limit. Add --bandwidth-kbps.")
    return networks


def in_words(row: Mapping[str, Any]) -> str:
    """The network of one of the result's rows."""
    words = [f"{100 * row['drop']:g}% loss" if row["drop"] else "no loss", f"{row['delay_ms']:g} ms delay"]
    if row["drop"] and row["burst_ms"]:
        words[0] += f" in bursts of {row['burst_ms']:g} ms"
    if row["jitter_ms"]:
        words.append(f"{row['jitter_ms']:g} ms jitter")
    if row["bandwidth_kbps"]:
        words.append(f"{row['bandwidth_kbps']:g} kbit/s")
    if row["shared"]:
        words.append("one shared channel")
    return f"{row['network']} ({', '.join(words)})" if row["network"] else ", ".join(words)
