"""What a column's name means. Every word of it is accounted for, also one that is not understood."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from . import vocabulary as known

_SENSOR_TAG = r"\b(t|tt|te|ti|bt|bf|f|ft|fi|fe|fit|ch|ai|pt|sensor|fuhler|channel|kanal) ?\d+\b"
_SERIAL_NUMBER = r"\b(lgr |sen )?s n \d+|\blbl\b"
_LETTERS = str.maketrans({"ø": "o", "ł": "l", "æ": "ae", "ß": "ss"})
_JOINTS = frozenset({"t", "s", "vl", "rl", "hk", "ww"})  # the only short words that compounds are made of
_INNER = sorted(
    (word for word in known.KNOWN if len(word) > 5 or word in ("flow", "temp", "soll")), key=len, reverse=True
)
_INNER += sorted(word for word in known.KNOWN if word[0] > "\u2e80")


class Meaning(NamedTuple):
    role: str  # flow, supply, return, volume, energy, power; "other" for what is none of them; "" if unexplained
    family: str = ""  # of vocabulary.WEAK, if the role rests on such a word; "unit" if on the unit alone
    circuits: frozenset[str] = frozenset()
    unknown: frozenset[str] = frozenset()  # also numbers and single letters
    duty: str = ""  # heating or cooling, if it says

    @property
    def qualifiers(self) -> frozenset[str]:
        return self.circuits | self.unknown

    @property
    def is_whole(self) -> bool:
        """The name says its role, and nothing else."""
        return self.role not in ("", "other") and not self.family and not self.qualifiers


def name_words(name: str) -> str:
    """Parted by blanks, in lower case and without accents."""
    name = re.sub(r"(?<=[a-zß-ÿ])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name[:200]).replace("Δ", " delta ")
    name = unicodedata.normalize("NFKD", name.lower().translate(_LETTERS))
    return " ".join(re.findall(r"[^\W_]+", "".join(one for one in name if not unicodedata.combining(one))))


@lru_cache(maxsize=8192)
def meaning(name: str, quantity: str | None = None) -> Meaning:
    """`quantity` is that of the column's unit, if it has one."""
    text = re.sub(_SENSOR_TAG, lambda tag: "t" if tag[1] == "t" else "", re.sub(_SERIAL_NUMBER, "", name_words(name)))
    text = re.sub(r"\b([mv]) dot\b", r"\1dot", text)
    text = re.sub(r"\b(t(?= [sr]\b)|d(?= t\b)) ", r"\1", text)  # T_s, T_r and d_T are one word each
    text = text.replace("heat pump", "heatpump")
    words = {part for word in re.findall(r"u95|\d+|[^\d ]+", text) for part in _split(word)}
    words -= {"r"} if quantity == "resistance" else {"m", "v"} if words & known.FLOW else set()
    circuits = frozenset(circuit for circuit, names in known.CIRCUITS.items() if words & names)
    role, family = _role(words, quantity)
    # "Plant room supply" is a supply, and is told from others by its room.
    unknown = (words - known.KNOWN) | (
        words & (known.ELSEWHERE | known.NOT_THE_WATER) if role in ("flow", "supply", "return") else set()
    )
    duties = [duty for duty, names in known.DUTIES.items() if words & names]
    if role == "flow" and words & known.WEAK["hot"][1]:  # a "cold water flow"
        duties.append("cooling")
    return Meaning(role, family, circuits, frozenset(unknown), duties[-1] if duties else "")


def is_outdoor_temperature(name: str, has_unit: bool, flow_name: str) -> bool:
    """It says so, and nothing else but words that it shares with the flow."""
    words, shared = ({part for word in name_words(one).split() for part in _split(word)} for one in (name, flow_name))
    rest = words - known.OUTDOOR - known.TEMPERATURE - known.FILLER - {"air", "luft", "c", "f"} - (shared - known.FLOW)
    return bool(words & known.OUTDOOR and (has_unit or words & known.TEMPERATURE) and not rest)


def is_named_as_flow(name: str) -> bool:
    """And not also as a volume, a total or pulses."""
    words = {part for word in name_words(name).split() for part in _split(word)}
    return bool(words & known.FLOW) and not words & (known.VOLUME | known.COUNTER | known.PULSES)


def _role(words: set[str], quantity: str | None) -> tuple[str, str]:
    """The role and the family of `Meaning`."""
    is_temperature = quantity in ("temperature", "resistance") or (quantity is None and bool(words & known.TEMPERATURE))
    if words & known.NO_READING:
        return "other", ""
    if is_temperature:
        return _side(words)
    if words & known.NOT_THE_WATER:
        return "other", ""
    if quantity:
        return _role_by_unit(words, quantity)
    if role := _flow_or_volume(words):
        return role, ""
    return _side(words)


def _role_by_unit(words: set[str], quantity: str) -> tuple[str, str]:
    if quantity in ("flow", "mass flow"):
        is_named = words & (known.FLOW | known.VOLUME | known.SUPPLY | known.RETURN) or words <= known.KNOWN
        return "flow", "" if is_named else "unit"
    if quantity in ("power", "energy", "volume") and not words & known.MACHINES:
        return quantity, ""
    return "other", ""


def _flow_or_volume(words: set[str]) -> str:
    """A "volume flow" is a flow, and a "flow total" a volume. Any other counter is neither."""
    if words & known.PULSES:
        return "volume"
    if words & known.FLOW:
        return "volume" if words & known.COUNTER else "flow"
    if words & known.VOLUME:
        return "volume"
    return "other" if words & known.COUNTER else ""


def _side(words: set[str]) -> tuple[str, str]:
    """Of what may be a temperature."""
    if words & known.RETURN:
        return "other" if words & known.SUPPLY else "return", ""
    if words & (known.SUPPLY | known.FLOW):  # in Britain, the supply is the flow
        return "supply", ""
    if words & known.ELSEWHERE:
        return "other", ""
    for family, (supplies, returns) in known.WEAK.items():
        if words & returns and (family == "in" or not words & supplies):  # "T out in °C" is a return
            return "return", family
        if words & supplies:
            return "supply", family
    return "", ""


def _split(word: str) -> list[str]:
    """A compound's parts. What is left around a long known word stays, as unknown."""
    if word in known.KNOWN or len(word) < 3:
        return [word]
    if parts := _all_known(word):
        return [part for part in parts if part != "s"]
    if inner := next((one for one in _INNER if one in word), None):
        before, _, after = word.partition(inner)
        return [inner, *(part for rest in (before, after) if rest not in ("", "s") for part in _split(rest))]
    return [word]


@lru_cache(maxsize=8192)
def _all_known(word: str) -> tuple[str, ...] | None:
    if not word:
        return ()
    for end in range(min(len(word), 14), 0, -1):
        head = word[:end]
        if head in _JOINTS or (head in known.KNOWN and (len(head) > 2 or head > "\u2e80" or word == "in")):
            rest = _all_known(word[end:])
            if rest is not None:
                return head, *rest
    return None
