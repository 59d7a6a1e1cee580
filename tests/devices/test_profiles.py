"""One contract for every shipped profile, and what a user's own profile can say."""

import math
import struct

import numpy as np
import pytest

from heatclamp.common.errors import InputError
from heatclamp.devices.modbus import plan_requests
from heatclamp.devices.profile import Profile, load_profile, shipped_profiles
from heatclamp.devices.readings import Decoder, record_type


def decode(profile, words, name):
    """A channel's value and flags, from registers given as {address: "hex words"}."""
    registers = bytearray(2 * 0x10000)
    for address, text in words.items():
        registers[2 * address : 2 * address + len(bytes.fromhex(text))] = bytes.fromhex(text)
    names, fields = profile.required_channels(name), {}
    for request in plan_requests(profile, names):
        fields |= request.extract_fields(bytes(registers[2 * request.address :][: 2 * request.count]))
    layout = record_type((needed, profile.channels[needed]) for needed in names)
    values, flags = Decoder(profile, np.frombuffer(b"".join(fields[needed] for needed in names), layout))[name]
    return values[0], sorted({flag for flag, hit in flags if hit[0]})


def make_profile(channels, **more):
    return Profile(name="own", channels=channels, **more)


@pytest.mark.parametrize("name", shipped_profiles())
def test_a_shipped_profile_says_what_it_rests_on(name):
    profile = load_profile(name)
    assert profile.source
    assert profile.confirmed != "unconfirmed"
    assert any(example.values for example in profile.examples)


@pytest.mark.parametrize(
    ("kind", "code", "value"),
    [
        ("u16", "H", 0xF102),
        ("i16", "h", -259),
        ("u32", "I", 0xF1020304),
        ("i32", "i", -16909060),
        ("u64", "Q", 0x0001020304050607),
        ("i64", "q", -0x0001020304050607),
        ("f16", "e", 90.5625),
        ("f32", "f", 1.2345677614212036),
        ("f64", "d", math.pi),
    ],
)
@pytest.mark.parametrize("order", ["ABCD", "CDAB", "BADC", "DCBA"])
def test_every_type_in_every_order(kind, code, value, order):
    big = struct.pack(f">{code}", value)
    words = [big[start : start + 2] for start in range(0, len(big), 2)]
    wire = {"ABCD": words, "CDAB": words[::-1], "BADC": [word[::-1] for word in words], "DCBA": [big[::-1]]}[order]
    profile = make_profile({"x": {"address": 3, "type": kind, "order": order.lower()}})
    decoded, flags = decode(profile, {3: b"".join(wire).hex()}, "x")
    assert decoded == value
    assert flags == []


def test_scale_offset_unit_and_step():
    profile = make_profile(
        {
            "t": {"address": 0, "type": "i16", "scale": 0.1, "offset": 2, "unit": "°F"},
            "q": {"address": 1, "type": "u16", "unit": "L/min"},
        }
    )
    assert decode(profile, {0: "0834"}, "t")[0] == pytest.approx(100)  # 2100 → 212 °F
    assert decode(profile, {1: "00FA"}, "q")[0] == pytest.approx(15)
    assert profile.step("t") == pytest.approx(0.1 * 5 / 9)
    assert profile.step("q") == pytest.approx(0.06)


@pytest.mark.parametrize(
    ("channel", "words"),
    [
        ({"type": "i16", "invalid": [0x8000]}, "8000"),
        ({"type": "i16", "invalid": [-32768]}, "8000"),
        ({"type": "f32", "invalid": [-11]}, "C130 0000"),
        ({"type": "f32", "invalid": [999.9]}, "4479 F99A"),
    ],
)
def test_a_sentinel_is_no_value(channel, words):
    profile = make_profile({"x": {"address": 0} | channel})
    value, flags = decode(profile, {0: words}, "x")
    assert math.isnan(value)
    assert flags == ["sensor_fault"]
    assert decode(profile, {0: "4000 0000"}, "x")[1] == []


def test_an_age_register_makes_a_value_stale():
    channels = {"x": {"address": 0}, "age": {"address": 2, "type": "u16", "unit": "s"}}
    profile = make_profile(channels, rules=[{"when": "age", "above": 10, "flag": "stale", "channels": ["x"]}])
    assert [decode(profile, {2: age}, "x")[1] for age in ("000A", "000B")] == [[], ["stale"]]


TUF_BITS = {0: "no_signal", 1: "poor_signal", 2: "poor_signal", 3: "empty_pipe", 4: "device_error", 5: "not_ready"}
TUF_BITS |= {8: "meter_status", 9: "meter_status", 10: "device_error", 11: "meter_status", 14: "meter_status"}


@pytest.mark.parametrize("bit", range(16))
def test_the_tuf_error_bits(bit):
    profile, words = load_profile("tuf2000"), {71: f"{1 << bit:04X}", 91: "0055"}
    assert decode(profile, words, "flow")[1] == ([TUF_BITS[bit]] if bit in TUF_BITS else [])
    for channel in ("t_supply", "t_return", "r_supply", "r_return"):
        assert decode(profile, words, channel)[1] == {10: ["device_error"], 12: ["sensor_fault"]}.get(bit, [])


def test_reads_are_merged_within_the_devices_limits():
    profile = load_profile("tuf2000")
    requests = plan_requests(profile, ["flow", "sound_speed", "t_supply", "errors", "r_return", "quality"])
    assert [(request.address, request.count) for request in requests] == [(0, 34), (71, 21)]
    assert max(request.count for request in plan_requests(profile, list(profile.channels))) <= 54


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = { adress = 1 }", "channels.x.adress: unknown key; did you mean address?"),
        ('x = { unit = "C" }', "channels.x.address: missing"),
        ("x = { address = 70000 }", "channels.x.address: must be less than or equal to 65535"),
        ("x = { address = 65535 }", "channels.x.address: a f32 does not fit"),
        ('x = { address = 1, type = "float" }', "channels.x.type: must be 'u16'"),
        ('x = { address = 1, unit = "m3/hour" }', "channels.x.unit: unknown unit; did you mean m3/h?"),
        ("x = { address = 1, scale = 0 }", "channels.x: scale = 0"),
        ("x = { address = 1, mask = 3 }", "channels.x: mask needs an integer type"),
        ('x = { address = 1, type = "i16", invalid = [97.7] }', "channels.x: invalid lists a value"),
        ('x = { address = 1, fraction = "x" }', "channels.x: x is itself put together"),
        ('x = { address = 1, counter = "x" }', "channels.x.counter: x is a number; name a volume"),
        ('x = { address = 1 }\n[[rules]]\nwhen = "y"\nabove = 1\nflag = "stale"\nchannels = ["x"]', "rules.1.when"),
        ('x = { address = 1 }\n[[rules]]\nwhen = "x"\nflag = "stale"\nchannels = ["x"]', "rules.1: give a condition"),
    ],
)
def test_a_faulty_profile_is_refused_with_file_and_key(tmp_path, text, expected):
    (tmp_path / "own.toml").write_text(f'name = "own"\n[channels]\n{text}\n')
    with pytest.raises(InputError) as error:
        load_profile("own.toml", tmp_path)
    assert str(error.value).startswith(f"{tmp_path / 'own.toml'}: {expected}")


@pytest.mark.parametrize(
    ("unit", "standard"),  # by NIST Special Publication 811
    [
        ("ft3/h", 0.02831685),
        ("gal/h", 0.003785412),
        ("imp gpm", 0.2727654),
        ("lb/h", 1.259979e-4),
        ("Btu", 2.930711e-4),
        ("MMBtu", 293.0711),
        ("Mcal", 3841.4 / 3303),
        ("kJ", 2.777778e-4),
        ("bbl", 0.1589873),
    ],
)
def test_a_profile_in_other_units(unit, standard):
    assert decode(make_profile({"x": {"address": 0, "type": "u16", "unit": unit}}), {0: "0001"}, "x")[
        0
    ] == pytest.approx(standard, rel=1e-5)
