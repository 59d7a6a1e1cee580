"""Work out what a column's name means. Every word of it is accounted for, including those that are not understood."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from . import vocabulary

_SENSOR_TAG = r"\b(t|tt|te|ti|bt|bf|f|ft|fi|fe|fit|ch|ai|pt|sensor|fuhler|channel|kanal) ?\d+\b"
_SERIAL_NUMBER = r"\b(lgr |sen )?s n \d+|\blbl\b"
_ASCII_LETTERS = str.maketrans({"ø": "o", "ł": "l", "æ": "ae", "ß": "ss"})
_SHORT_COMPOUND_PARTS = frozenset({"t", "s", "vl", "rl", "hk", "ww"})  # the only short words that compounds are made of
# Known words that are recognised even inside an unknown one: long words, and Chinese ones.
_INNER_WORDS = sorted(
    (word for word in vocabulary.KNOWN if len(word) > 5 or word in ("flow", "temp", "soll")), key=len, reverse=True
)
_INNER_WORDS += sorted(word for word in vocabulary.KNOWN if word[0] > "\u2e80")


class NameMeaning(NamedTuple):
    """What a column's name and unit say about its role, its circuit and its duty."""

    role: str  # flow, supply, return, volume, energy, power; "other" for what is none of them; "" if unexplained
    weak_family: str = ""  # a key of WEAK_FAMILIES, if the role rests on such a word; "unit" if on the unit alone
    circuits: frozenset[str] = frozenset()
    unknown_words: frozenset[str] = frozenset()  # including numbers and single letters
    duty: str = ""  # "heating" or "cooling", if the name says so

    @property
    def qualifiers(self) -> frozenset[str]:
        """The circuits and unknown words, which tell this column from others of the same role."""
        return self.circuits | self.unknown_words

    @property
    def is_fully_understood(self) -> bool:
        """Whether the name says its role clearly, and nothing else."""
        return self.role not in ("", "other") and not self.weak_family and not self.qualifiers


def name_words(name: str) -> str:
    """Return a name's words, separated by blanks, in lower case and without accents."""
    name = re.sub(r"(?<=[a-zß-ÿ])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name[:200]).replace("Δ", " delta ")
    name = unicodedata.normalize("NFKD", name.lower().translate(_ASCII_LETTERS))
    return " ".join(re.findall(r"[^\W_]+", "".join(char for char in name if not unicodedata.combining(char))))


@lru_cache(maxsize=8192)
def interpret_name(name: str, quantity: str | None = None) -> NameMeaning:
    """Return what a column's name means. `quantity` is that of the column's unit, if it has one."""
    text = re.sub(_SENSOR_TAG, lambda tag: "t" if tag[1] == "t" else "", re.sub(_SERIAL_NUMBER, "", name_words(name)))
    text = re.sub(r"\b([mv]) dot\b", r"\1dot", text)
    text = _spell_out(text)
    text = re.sub(r"\b(t(?= [sr]\b)|d(?= t\b)) ", r"\1", text)  # T_s, T_r and d_T are one word each
    text = text.replace("heat pump", "heatpump")
    words = {part for word in re.findall(r"u95|\d+|[^\d ]+", text) for part in _split_compound(word)}
    # The symbol of the quantity adds nothing, as in "R supply" or "V flow".
    if quantity == "resistance":
        words -= {"r"}
    elif words & vocabulary.FLOW:
        words -= {"m", "v"}
    circuits = frozenset(circuit for circuit, names in vocabulary.CIRCUITS.items() if words & names)
    role, family = _role(words, quantity)
    unknown_words = words - vocabulary.KNOWN
    if role in ("flow", "supply", "return"):
        # "Plant room supply" is a supply, and is told from others by its room.
        unknown_words |= words & (vocabulary.UNRELATED_WORDS | vocabulary.OTHER_MEDIA)
    duties = [duty for duty, names in vocabulary.DUTIES.items() if words & names]
    if role == "flow" and words & vocabulary.WEAK_FAMILIES["hot"][1]:  # a "cold water flow"
        duties.append("cooling")
    if not duties and family in vocabulary.DIRECTION_FAMILIES:  # the "leaving hot water"
        sides = zip(("heating", "cooling"), vocabulary.WEAK_FAMILIES["hot"], strict=True)
        duties = [duty for duty, names in sides if words & names]
    return NameMeaning(role, family, circuits, frozenset(unknown_words), duties[-1] if duties else "")


def _spell_out(text: str) -> str:
    """Replace the abbreviations of building automation, such as CHWST, by the words that they stand for."""
    text = re.sub(vocabulary.ABBREVIATION_PIECES, r"\1\2", text)
    return re.sub(r"[a-z]+", lambda word: vocabulary.ABBREVIATIONS.get(word[0], word[0]), text)


def is_outdoor_temperature(name: str, has_unit: bool, flow_name: str) -> bool:
    """Return whether a name says outdoor temperature, and nothing else but words that it shares with the flow's."""
    words, flow_words = (
        {part for word in name_words(text).split() for part in _split_compound(word)} for text in (name, flow_name)
    )
    other_words = (
        words
        - vocabulary.OUTDOOR
        - vocabulary.TEMPERATURE
        - vocabulary.FILLER
        - {"air", "luft", "c", "f"}
        - (flow_words - vocabulary.FLOW)
    )
    return bool(words & vocabulary.OUTDOOR and (has_unit or words & vocabulary.TEMPERATURE) and not other_words)


def is_named_as_flow(name: str) -> bool:
    """Return whether a name says flow, and not also volume, total or pulses."""
    words = {part for word in name_words(name).split() for part in _split_compound(word)}
    return bool(words & vocabulary.FLOW) and not words & (vocabulary.VOLUME | vocabulary.COUNTER | vocabulary.PULSES)


def _role(words: set[str], quantity: str | None) -> tuple[str, str]:
    """Return the `role` and the `weak_family` of a `NameMeaning`."""
    is_temperature = quantity in ("temperature", "resistance") or (
        quantity is None and bool(words & vocabulary.TEMPERATURE)
    )
    if words & vocabulary.NOT_A_READING:
        return "other", ""
    if is_temperature:
        return _temperature_role(words)
    if words & vocabulary.OTHER_MEDIA:
        return "other", ""
    if quantity:
        return _role_by_unit(words, quantity)
    if role := _flow_or_volume(words):
        return role, ""
    return _temperature_role(words)


def _role_by_unit(words: set[str], quantity: str) -> tuple[str, str]:
    if quantity in ("flow", "mass flow"):
        is_named = (
            words & (vocabulary.FLOW | vocabulary.VOLUME | vocabulary.SUPPLY | vocabulary.RETURN)
            or words <= vocabulary.KNOWN
        )
        return "flow", "" if is_named else "unit"
    if quantity in ("power", "energy", "volume") and not words & vocabulary.MACHINES:
        return quantity, ""
    return "other", ""


def _flow_or_volume(words: set[str]) -> str:
    """Tell a flow from a volume: a "volume flow" is a flow, a "flow total" a volume, and any other counter neither."""
    if words & vocabulary.PULSES:
        return "volume"
    if words & vocabulary.FLOW:
        return "volume" if words & vocabulary.COUNTER else "flow"
    if words & vocabulary.VOLUME:
        return "volume"
    return "other" if words & vocabulary.COUNTER else ""


def _temperature_role(words: set[str]) -> tuple[str, str]:
    """Return the role and the weak family of what may be a temperature."""
    if words & vocabulary.RETURN:
        return "other" if words & vocabulary.SUPPLY else "return", ""
    if words & (vocabulary.SUPPLY | vocabulary.FLOW):  # in Britain, the supply is the flow
        return "supply", ""
    if words & vocabulary.UNRELATED_WORDS:
        return "other", ""
    for family, (supplies, returns) in vocabulary.WEAK_FAMILIES.items():
        if words & returns and (family == "in" or not words & supplies):  # "T out in °C" is a return
            return "return", family
        if words & supplies:
            return "supply", family
    return "", ""


def _split_compound(word: str) -> list[str]:
    """Split a compound word into its parts. What is left around a long known word stays, as an unknown word."""
    if word in vocabulary.KNOWN or len(word) < 3:
        return [word]
    if parts := _split_into_known_words(word):
        return [part for part in parts if part != "s"]
    if inner := next((known_word for known_word in _INNER_WORDS if known_word in word), None):
        before, _, after = word.partition(inner)
        return [inner, *(part for rest in (before, after) if rest not in ("", "s") for part in _split_compound(rest))]
    return [word]


@lru_cache(maxsize=8192)
def _split_into_known_words(word: str) -> tuple[str, ...] | None:
    """Split a word into known words only, longest first. Return None if that is not possible."""
    if not word:
        return ()
    for end in range(min(len(word), 14), 0, -1):
        head = word[:end]
        if head in _SHORT_COMPOUND_PARTS or (
            head in vocabulary.KNOWN and (len(head) > 2 or head > "\u2e80" or word == "in")
        ):
            rest = _split_into_known_words(word[end:])
            if rest is not None:
                return head, *rest
    return None
