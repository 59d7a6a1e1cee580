"""The plain-text protocol, M-Bus and KMP; and the profiles' captured frames, over a socket."""

import asyncio
import contextlib
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatclamp.devices import fuji, kmp, mbus
from heatclamp.devices.bus import Bus, Device
from heatclamp.devices.channel_values import decode_channels
from heatclamp.devices.link import BusSettings
from heatclamp.devices.profile import Profile, load_profile, shipped_profiles
from heatclamp.devices.readings import ReadError
from heatclamp.devices.units import UNITS

from prerequisites import reference_data

EXAMPLES = [
    pytest.param(profile, example, id=f"{name}-{number}")
    for name, profile in ((name, load_profile(name)) for name in shipped_profiles())
    for number, example in enumerate(profile.examples)
    if example.frames
]


def on_wire(text):
    return text.encode() if "\r" in text else bytes.fromhex(text)


@pytest.mark.parametrize(("profile", "example"), EXAMPLES)
async def test_every_frame_of_every_profile(profile, example):
    """The server answers only the very request of the example, and a byte at a time."""

    async def serve(reader, writer):
        for request, reply in example.frames:
            if await reader.read(1000) == on_wire(request):
                for byte in on_wire(reply):
                    writer.write(bytes([byte]))
                    await asyncio.sleep(0.001)
        writer.close()

    names = list(example.values | example.flags)
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        bus = Bus(BusSettings(url=f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", framing="rtu", timeout_s=20))
        device = Device(
            bus, 1, profile, list(dict.fromkeys(need for name in names for need in profile.required_channels(name)))
        )
        channels = decode_channels(device.profile, (await device.read()).fields, names)
        bus.link.close()
    values = {name: channels[name].value / UNITS[profile.channels[name].unit].scale for name in example.values}
    assert values == pytest.approx(example.values)
    assert {name: tuple(sorted(channels[name].flags)) for name in example.flags} == example.flags


def test_the_manuals_text_lines():
    lines = [b"+0.000000E+00m3/d!AC", b"+0.000000E+00m/s!88", b"+1234567E+0m3 !F7"]
    assert [fuji.with_checksum(line[:-3]) for line in lines] == lines
    assert fuji.build_request(4321, ["DQH", "DV", "DI+"]) == b"W4321PDQH&PDV&PDI+\r"
    for end in (b"\r", b"\r\n"):
        values = fuji.find_reply(["DQH", "DV", "DI+", "DC"], end.join([*lines, fuji.with_checksum(b"IK"), b""]))
        assert list(values.values()) == [(0, "m3/d", None), (0, "m/s", None), (1234567, "m3", 1), (0b101, None, None)]


def text_reply(commands, number):
    lines = {"DL": b"UP:80.0,DN:80.0,Q=85", "DC": b"R"}
    return b"".join(fuji.with_checksum(lines.get(command, b"%+.6E" % number)) + b"\r\n" for command in commands)


@given(st.integers(0, 100), st.integers(1, 7), st.integers(0, 20))
def test_a_late_text_reply_or_its_tail_is_never_taken_for_the_next(turn, later, lost):
    before, now = (fuji.plan_commands(["DQH", "BA1", "BA2"], poll) for poll in (turn, turn + later))
    late = text_reply(before, 111)[lost:]
    assert fuji.find_reply(now, late) is None
    assert fuji.find_reply(now, late + text_reply(now, 222))["BA1"].value == 222


def test_no_profile_can_make_the_text_protocol_send_another_command():
    with pytest.raises(ValueError, match=r"channels\.x\.key"):
        Profile(name="own", protocol="fuji", channels={"x": {"key": "M<"}})


def test_kmp_escapes_and_signs():
    assert kmp.build_request([0x0D80]).startswith(bytes.fromhex("80 3F 10 01 1B F2 1B 7F"))
    reply = kmp.build_frame(kmp.REPLY, bytes.fromhex("3F10 004A 29 02 C1 1B40 003C 08 01 02 06"))
    assert kmp.find_reply([74, 60], kmp.build_request([74, 60]) + reply) == {
        74: (-697.6, "l/h", 0.1),
        60: (600, "GJ", 100),
    }
    assert kmp.find_reply([86], reply) is None


METERS = [
    "ELS_Elster-F96-Plus",
    "SEN_Sensus-PolluTherm",
    "ZRM_Minol-Minocal-C2",
    "amt_calec_mb",
    "engelmann_sensostar2c",
    "itron_cf_echo_2",
    "kamstrup_multical_601",
    "landis+gyr_ultraheat_t230",
    "metrona_ultraheat_xs",
    "sen_pollusonic_2",
    "sontex_supercal_531_telegram1",
    "svm_f22_telegram1",
]
KEYS = {"Energy": "energy", "Volume": "volume", "Volume flow": "flow", "Power": "power", "kWh": "energy", "l": "volume"}
KEYS |= {"Flow temperature": "t_supply", "Return temperature": "t_return"}
SCALES = {"Wh": 1e-3, "kWh": 1, "J": 1 / 3.6e6, "m^3": 1, "l": 1e-3, "m^3/h": 1, "W": 1e-3, "°C": 1}


def real_reply(meter):
    return bytes.fromhex(reference_data(f"mbus/{meter}.hex").read_text())


@pytest.mark.parametrize("meter", METERS)
def test_real_mbus_replies_against_libmbus(meter):
    expected = {}
    text = reference_data(f"mbus/{meter}.norm.xml").read_text("utf-8").partition("?>")[2]
    for record in ElementTree.fromstring(text).iter("DataRecord"):
        key = KEYS.get(record.findtext("Quantity") or record.findtext("Unit"))
        storage, tariff, subunit = (int(record.findtext(tag, "0")) for tag in ("StorageNumber", "Tariff", "Device"))
        if key and not storage and record.findtext("Function") in ("Instantaneous value", "Actual value"):
            key += f", tariff {tariff}" * bool(tariff) + f", subunit {subunit}" * bool(subunit)
            expected.setdefault(key, float(record.findtext("Value")) * SCALES[record.findtext("Unit")])
    values = mbus.find_reply(mbus.ANY_UNIT, real_reply(meter)).values
    assert len(expected) >= 2
    assert {key: value * UNITS[unit].scale for key, (value, unit, _) in values.items()} == pytest.approx(
        expected, rel=1e-6
    )


def test_error_states_and_other_units_replies_are_left_out():
    reply = real_reply("ELS_Elster-F96-Plus")
    assert {key for key in mbus.find_reply(0, reply).values if "tariff" not in key} == {
        "energy",
        "volume",
        "t_supply",
        "t_return",
    }
    assert mbus.find_reply(1, reply) is None


def long_frame(records):
    body = bytes.fromhex("08 01 72 78563412 2D2C 01 04 00 00 0000") + records
    return bytes([0x68, len(body), len(body), 0x68]) + body + bytes([sum(body) & 0xFF, 0x16])


def test_bcd_digits_that_spell_an_error_are_no_number():
    assert mbus.find_reply(1, long_frame(bytes.fromhex("0A5A BDEB 0A5E 12F0"))).values == {
        "t_return": (pytest.approx(-1.2), "C", 0.1)
    }


COMMANDS = fuji.plan_commands(["DQH", "AI1"], 0)
PARSERS = [
    (lambda stream: fuji.find_reply(COMMANDS, stream), text_reply(COMMANDS, 15)),
    (lambda stream: kmp.find_reply([60], stream), bytes.fromhex("403F10003C0304430000D6DE03220D")),
    (lambda stream: mbus.find_reply(1, stream), long_frame(bytes.fromhex("0406 E7910000"))),
]


@pytest.mark.parametrize(("parse", "reply"), PARSERS, ids=["text", "kmp", "mbus"])
class TestEveryParser:
    def test_cut_off_anywhere_it_waits(self, parse, reply):
        assert parse(reply)
        assert not any(parse(reply[:end]) for end in range(len(reply.rstrip(b"\n"))))

    def test_one_wrong_bit_never_gives_a_wrong_value(self, parse, reply):
        for bit in range(8 * len(reply)):
            assert parse((int.from_bytes(reply) ^ 1 << bit).to_bytes(len(reply))) in (None, parse(reply))


@given(st.binary(max_size=200), st.sampled_from(PARSERS))
def test_random_bytes_give_nothing(noise, parser):
    assert parser[0](noise) is None


@given(
    st.lists(
        st.sampled_from([b"\4\6", b"\x0c\x13", b"\x0d", b"\x84", b"\xfb", b"\x7c", b"\x2f"]) | st.binary(max_size=5),
        max_size=30,
    )
)
def test_any_content_in_a_sound_frame_gives_values_or_a_read_error(pieces):
    content = b"".join(pieces)
    with contextlib.suppress(ReadError):
        assert isinstance(mbus.find_reply(1, long_frame(content)).values, dict)
    assert set(kmp.find_reply([60], kmp.build_frame(kmp.REPLY, kmp.GET_REGISTERS + content)) or {}) <= {60}
    assert fuji.find_reply(COMMANDS, b"".join(fuji.with_checksum(piece) + b"\r" for piece in pieces)) is None
