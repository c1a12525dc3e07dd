"""What each column of a profile means, by its heading."""

import re
from collections.abc import Collection
from functools import cache
from typing import NamedTuple

from agent.errors import MOST_PROBLEMS
from agent.formats.document import did_you_mean
from sim_host.feeders.tables.table import CellTable, key_of
from sim_host.model.conditions import ALL, VARIABLES, names_of
from sim_host.model.feeder import Feeder
from sim_host.model.notes import note, warn

# The words of a price's heading, in the languages of the larger markets.
_PRICE = re.compile(r"price|preis|prix|precio|prezzo|prijs|pris$|tarif|^(lmp|rrp|smp|spot|elspot|epex|dayahead)$")
_MARKET = re.compile(
    r"eur|usd|gbp|chf|[dns][eko]k|aud|cad|pln|[€$£]|per|[km]wh|spot|day|ahead|import|buy|market|energy"
)
_OTHER_PRICE = re.compile(r"export|sell|feed|gas|fuel|co2|carbon|reserve|capacity|area|zone|[km]w|k?var")
_PER_ENERGY = re.compile(r"(?:/|per_?|_)_?([km])wh")
_HUNDREDTHS = re.compile(
    r"(eur|euro|us|au|nz|ca)?(c|cts?|cents?)(eur|usd)?|c[eé]ntim[eo]s?|centesimi|centavos?|snt|¢"
    r"|p|pence|gbx|rp|rappen|[øöo]re|gr|groszy?|pais[ae]"
)


class Meaning(NamedTuple):
    variable: str
    name: str  # of its bus or unit, or ALL
    scale: float = 1.0  # to the variable's own unit


def meanings(table: CellTable, feeder: Feeder, priced: bool) -> dict[str, Meaning]:
    """By the key of each column that is read. Problems are added to the table's."""

    @cache
    def known(variable: str) -> dict[str, list[str]]:
        """The names that it takes, by the key of their column."""
        found: dict[str, list[str]] = {}
        for name in names_of(feeder, VARIABLES[variable].subject):
            found.setdefault(key_of(f"{variable}_{name}"), []).append(name)
        return found

    def named(key: str, heading: str) -> Meaning | None:
        if key in VARIABLES and VARIABLES[key].common:
            return Meaning(key, ALL)
        for variable in filter(key.startswith, VARIABLES):  # `load` before `load_kw`, since a bus may be called kw_27
            name, matches = heading.strip()[len(variable) + 1 :], known(variable).get(key, [])
            if name in matches or len(matches) == 1:
                return Meaning(variable, name if name in matches else matches[0])
        return None

    columns = {key: column for key, heading in table.headings.items() if (column := named(key, heading))}
    prices = [key for key in table.headings if key not in columns and _is_price(key)]
    if not priced:
        prices += (key for key, column in columns.items() if column.variable == "price")
        for key in prices[:MOST_PROBLEMS]:
            tell = note if key == "price" else warn
            tell(f"{_place(table, key)} is not read, since prices need a 'horizon'.")
        columns = {key: column for key, column in columns.items() if column.variable != "price"}
    elif prices and "price" not in columns:
        columns |= _price_column(table, prices)

    # A column that starts like one of ours is a slip, unless a user's own may well start so.
    slips = (key for key in table.headings if key not in columns and key not in prices)
    for key in [key for key in slips if key.startswith(("load", "sun", "price") if priced else ("load", "sun"))][
        :MOST_PROBLEMS
    ]:
        variable = [variable for variable in VARIABLES if key.startswith(variable)][-1]
        subject, name = VARIABLES[variable].subject, table.headings[key].strip()[len(variable) + 1 :]
        hint = did_you_mean(name, names_of(feeder, subject)[:5000])
        table.problems.append(f"{_place(table, key)} names no {subject} of {feeder.name}.{hint} Correct it.")
    return columns


def name_unused(table: CellTable, used: Collection[str]) -> None:
    if unused := [repr(heading[:60]) for key, heading in table.headings.items() if key not in used]:
        listed = ", ".join(unused[:100]) + (f" and {len(unused) - 100} more" if len(unused) > 100 else "")
        warn(f"{table.origin}: {'these columns are' if unused[1:] else 'this column is'} not used: {listed}.")


def _place(table: CellTable, key: str) -> str:
    return f"{table.place(table.header_row, key)}: {table.headings[key][:60]!r}"


def _words(key: str) -> list[str]:
    return re.findall(r"[^\W_]+|[€$£¢]", key.replace("day_ahead", "dayahead"))


def _is_price(key: str) -> bool:
    """Of the energy at the source. After `price_`, a word that is none of the usual may be a unit's name, misspelt."""
    words = _words(key)
    if any(map(_OTHER_PRICE.fullmatch, words)):
        return False
    if key.startswith("price"):
        return bool(_PER_ENERGY.search(key)) or all(_PRICE.search(w) or _MARKET.fullmatch(w) for w in words)
    is_money = any(re.fullmatch(r"cost|rate|eur|usd|gbp|[€$£]", word) or _HUNDREDTHS.fullmatch(word) for word in words)
    return any(map(_PRICE.search, words)) or (is_money and bool(re.search(r"(/|per)_?[km]wh", key)))


def _is_in_hundredths(heading: str, per_kwh: bool) -> bool:
    """Letter case matters: it parts the words of `priceCtPerKWh`, and GBp are pence."""
    bracketed = re.search(r"[(\[][^(\[]*wh", heading, re.IGNORECASE)
    unit = bracketed[0] if bracketed else heading
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unit.replace("GBp", "pence"))
    if not per_kwh:  # hundredths are then rare, and a market may be called GR or Mid-C, so only `ct/MWh` counts
        parted = "".join(re.findall(r"(\w+|¢)\s*/", parted))
    return any(map(_HUNDREDTHS.fullmatch, _words(parted.lower())))


def _price_column(table: CellTable, keys: list[str]) -> dict[str, Meaning]:
    if len(keys) > 1:
        table.problems.append(
            f"{_place(table, keys[0])} and {table.headings[keys[1]][:60]!r} could both be the price. "
            "Remove one, or head the right one `price`, per MWh."
        )
        return {}
    key, energy = keys[0], _PER_ENERGY.search(keys[0])
    scale, unit = (1e3, "per kWh") if energy and energy[1] == "k" else (1.0, "per MWh")
    if re.search(r"\bmills?\b|\b[kM](€|\$|£|EUR|USD|GBP)", table.headings[key]):
        table.problems.append(f"{_place(table, key)} is in a multiple of its currency. Give it per MWh or per kWh.")
    if energy and _is_in_hundredths(table.headings[key], energy[1] == "k"):
        scale, unit = scale / 100, f"in hundredths {unit}"
    note(f"{_place(table, key)} is taken as the price, {unit}." + " Results give it per MWh." * (scale != 1))
    return {key: Meaning("price", ALL, scale)}
