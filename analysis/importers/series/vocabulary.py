"""The known words of column names, in lower case and without accents. A word that is not here is never guessed at.

English and German come first in each list. The main words follow for Dutch, Danish, Swedish, Finnish, French,
Italian, Spanish, Polish, Czech, Russian and Chinese.
"""

from itertools import product


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


FLOW = _words(
    "flow flowrate flw durchfluss durchflus volumenstrom massenstrom vdot mdot q qv qm debiet debit caudal portata "
    "przeplyw flode virtaama prutok расход 流量"
)
SUPPLY = _words(
    "supply sup vorlauf vl tvl forward fwd fremlob frem framledning fram aanvoer depart mandata impulsion zasilanie "
    "zasilania meno privod подача подачи 供水 hws hhws chws"
)
RETURN = _words(
    "return ret rtn rucklauf ruecklauf rl trl retur returlob returledning retour ritorno retorno powrot powrotu paluu "
    "zpatecka обратка обратки 回水 hwr hhwr chwr"
)
# These mean supply and return on a heat meter, and other things elsewhere: T_out is often the outdoor air.
# Each family has its words for the supply, and those for the return.
WEAK_FAMILIES = {
    "inlet": (_words("inlet zulauf eintritt"), _words("outlet ablauf austritt")),
    "entering": (_words("entering"), _words("leaving")),
    "hot": (_words("hot warm"), _words("cold kalt")),
    "letter": (_words("tv ts"), _words("tr")),
    "in": (_words("in ein"), _words("out aus")),  # last, since "TR in °C" is a return
}
# These families say which way the water goes, and not whether it is a consumer's or a producer's.
DIRECTION_FAMILIES = "inlet", "entering", "in"
TEMPERATURE = _words("t tmp temp temperature temperatur temperatura temperatuur teplota lampotila температура 温度")
VOLUME = _words("volume volumen vol volum volym menge")
COUNTER = _words(
    "total totalizer totaliser totalizator tot counter zahler zaehler zahlerstand sum summe cumulative cum register"
)
PULSES = _words("pulse pulses puls count counts impuls impulse")

# These make a column something about a quantity, such as its setpoint, and not a reading of it.
NOT_A_READING = _words(
    "setpoint setpt set sp soll sollwert target demand requested berechnet vorgabe consigne consigna borvarde forecast "
    "predicted design nominal limit grenzwert threshold status state quality qualitat alarm error fehler fault flag "
    "min max minimum maximum peak u95 std stdev uncertainty offset delta diff difference differenz dt spreizung "
    "pressure druck valve ventil air luft velocity geschwindigkeit speed sspeed sound signal gain strength"
)
NOT_A_READING |= _words("voltage spannung humidity feuchte")
# These show that a column with no role is about something else.
UNRELATED_WORDS = _words(
    "outdoor outside exterior ambient amb aussen ausen umgebung ute ude buiten exterieur weather oat indoor "
    "inside room "
    "raum innen cpu panel ptemp board internal cabinet battery batt batterie voltage spannung humidity feuchte "
    "rssi flue "
    "exhaust abgas tank storage speicher puffer buffer record index id row nr no seq table power leistung energy "
    "energie warmemenge cop frequency reynolds mode capacity serial version level"
)
OUTDOOR = _words("outdoor outside exterior aussen ausen ute ude buiten exterieur oat")
# Whole names of the air's mean temperature at DWD, GeoSphere and MeteoSwiss, in °C; and at Meteostat and NOAA.
WEATHER_NAMES_IN_C = "tt tu|tt 10|tmk|tl|ttx|tl mittel|tre200[shd]0"
WEATHER_NAMES = f"{WEATHER_NAMES_IN_C}|tavg|hourly dry bulb temperature"
# Flows and energies of something else.
OTHER_MEDIA = _words(
    "makeup make refill nachspeisung nachspeise topup gas oil fuel steam dampf condensate kondensat leak drain bypass "
    "kaltwasser elec electric electrical electricity el elektrisch compressor pv"
)
OTHER_MEDIA |= _words("mains")
MACHINES = _words("pump pumpe fan capacity rated installed nennleistung")  # such a power is not the heat
DUTIES = {
    "heating": _words("hw hhw hws hwr hhws hhwr heating heizung"),
    "cooling": _words(
        "chw chws chwr chilled cooling kalte kaelte kuhlung kuehlung chiller kaltemaschine kaeltemaschine"
    ),
}
CIRCUITS = {
    "primary": _words("primary prim pri primar primaer net network netz district dh fw fernwarme fjernvarme"),
    "secondary": _words("secondary sec sek sekundar sekundaer"),
    "hot water": _words("dhw domestic ww tww bww warmwasser brauchwasser trinkwasser zirkulation circulation"),
    "heating circuit": _words("hk hc heizkreis radiator radiators floor ufh fbh"),
    "boiler": _words("boiler kessel"),
    "heat pump": _words("heatpump hp wp warmepumpe waermepumpe"),
    "source": _words("brine sole source ground"),
    "condenser": _words("condenser"),
    "solar": _words("solar collector kollektor"),
}
# A flow that names no circuit is unlikely to belong to one of these.
SIDE_CIRCUITS = frozenset({"secondary", "hot water", "source", "solar"})
# These do not change what a name means.
FILLER = _words(
    "water wasser value wert messwert reading actual act ist istwert measured measure gemessen current aktuell "
    "instantaneous momentan avg average mean mittel mittelwert smp sample rate volumetric mass dot sensor "
    "fuhler fuehler "
    "probe pipe line rohr meter heat warme waerme heating heizung hw hhw chw thermal of the de du fluid medium surface "
    "clamp on ultrasonic logger channel ch kanal pt ohm us imp imperial uk calibrated corrected 瞬时"
)
# Building automation joins a loop, a medium and a point into one word: PCHWST is the primary chilled water's supply.
_LOOPS = {"": "", "p": "primary", "s": "secondary"}
_MEDIA = {"chw": "chw", "hw": "hw", "hhw": "hhw", "lthw": "hw", "dhw": "dhw", "cw": "condenser", "cdw": "condenser"}
_SIDES = {"s": "supply", "r": "return", "e": "entering", "l": "leaving"}
_POINTS = {f"{letter}{end}": f"{side} temp" for letter, side in _SIDES.items() for end in ("t", "wt", "temp", "tmp")}
_POINTS |= {"s": "supply", "r": "return", "t": "temp"} | dict.fromkeys(("fr", "fwr", "flw"), "flow")
ABBREVIATIONS = {
    loop + medium + point: f"{_LOOPS[loop]} {_MEDIA[medium]} {_POINTS[point]}"
    for loop, medium, point in product(_LOOPS, _MEDIA, _POINTS)
    if medium + point != "cws"  # in Britain, the cold water service
}
# The side may also come first, as in LCHWT and EWT.
ABBREVIATIONS |= {
    f"{letter}{medium}t": f"{_SIDES[letter]} {_MEDIA[medium]} temp" for letter, medium in product("el", _MEDIA)
}
ABBREVIATIONS |= {f"{letter}wt": f"{side} temp" for letter, side in _SIDES.items()}
ABBREVIATION_PIECES = rf"\b([ps]?(?:{'|'.join(_MEDIA)})) ({'|'.join(_POINTS)})\b"  # as in CHW-ST
# A column with just such a name takes its meaning from its file's name.
GENERIC_NAMES = _words("value state wert messwert val reading mean y data")
KNOWN = frozenset().union(
    FLOW, SUPPLY, RETURN, TEMPERATURE, VOLUME, COUNTER, PULSES, NOT_A_READING, UNRELATED_WORDS, OTHER_MEDIA, FILLER,
    *CIRCUITS.values(), *DUTIES.values(), *(side for pair in WEAK_FAMILIES.values() for side in pair),
)  # fmt: skip
