"""Against pymodbus's own server, which shares no matching or register code with ours."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from heatclamp.config import load_site
from heatclamp.devices.bus import Bus, Device
from heatclamp.devices.link import BusSettings
from heatclamp.devices.modbus import FRAMERS, ReadRequest, RegisterSpan, find_reply
from heatclamp.devices.profile import load_profile, shipped_profiles
from heatclamp.devices.readings import Decoder, ReadError, record_type
from heatclamp.devices.units import UNITS

from servers import free_port
from sites import daemon_running, make_site, stored_samples, wait_for_samples

FRAMER_TYPES = {"tcp": FramerType.SOCKET, "rtu": FramerType.RTU, "ascii": FramerType.ASCII}
EXAMPLES = [
    pytest.param(profile, example, id=f"{name}-{number}")
    for name, profile in ((name, load_profile(name)) for name in shipped_profiles())
    for number, example in enumerate(profile.examples)
    if example.words
]


@contextlib.asynccontextmanager
async def register_server(words, framing="tcp", size=4000):
    registers = [0] * size
    for address, text in words.items():
        registers[address : address + len(text.split())] = [int(word, 16) for word in text.split()]
    device = SimDevice(1, simdata=[SimData(0, values=registers, datatype=DataType.REGISTERS)])
    server = ModbusTcpServer(device, framer=FRAMER_TYPES[framing], address=("127.0.0.1", port := free_port()))
    await server.serve_forever(background=True)
    try:
        yield f"tcp://127.0.0.1:{port}"
    finally:
        await server.shutdown()


@pytest.mark.parametrize("framing", FRAMER_TYPES)
@pytest.mark.parametrize(("profile", "example"), EXAMPLES)
async def test_every_example_of_every_profile(profile, example, framing):
    async with register_server(example.words, framing) as url:
        device = Device(Bus(BusSettings(url=url, framing=framing, timeout_s=5)), 1, profile, list(profile.channels))
        reading = await device.read()
        device.bus.link.close()
    record = b"".join(reading.fields[name] for name in profile.channels)
    decoder = Decoder(profile, np.frombuffer(record, record_type(profile.channels.items())))
    for name, value in example.values.items():
        assert decoder[name].values[0] / UNITS[profile.channels[name].unit].scale == pytest.approx(value, rel=1e-6)
    for name, flags in example.flags.items():
        assert sorted({flag for flag, _ in decoder[name].flags}) == list(flags)


async def test_the_real_meters_words_are_a_gap_with_a_reason(tmp_path):
    """Its flow looks fine, and only the error bits tell. This unit also has no registers from 220 up."""
    async with register_server(load_profile("tuf2000").examples[0].words, size=220) as url:
        site = make_site(tmp_path, url=url)
        async with daemon_running(site):
            await wait_for_samples(site, 3, kind="invalid_samples")
    for row in stored_samples(site):
        assert row["flags"] == ("poor_signal", "weak_signal")
        assert math.isnan(row["power_kw"])
        assert row["reverse_volume_m3"] == 0


async def test_a_constant_meter_gives_the_worked_power(tmp_path):
    words = {0: "0000 4170", 32: "0000 42B4 0000 4270", 91: "0055"}  # 15 m³/h, 90 and 60 °C
    async with register_server(words, size=100) as url:
        site = make_site(tmp_path, url=url)
        text = site.path.read_text().replace(".r_", ".t_").replace("25 }", "25, paste_conductivity_w_mk = 350 }")
        site.path.write_text(text)
        async with daemon_running(site := load_site(site.path)):
            await wait_for_samples(site, 5)
    first, *_, last = stored_samples(site)
    assert last["power_kw"] == pytest.approx(515.32, abs=0.005)
    assert last["heat_kwh"] == pytest.approx(515.32 * (last["time_ms"] - first["time_ms"]) / 3.6e6, rel=1e-5)


def read_request(address, count, function=3):
    return ReadRequest([RegisterSpan(function, address, count, "x", "CDAB")])


def test_the_manuals_frames():
    assert FRAMERS["rtu"].encode(read_request(0, 10).pdu, 1, 0) == bytes.fromhex("01 03 00 00 00 0A C5 CD")
    assert FRAMERS["ascii"].encode(read_request(0, 10).pdu, 1, 0) == b":01030000000AF2\r\n"
    assert FRAMERS["rtu"].encode(read_request(24, 2).pdu, 1, 0) == bytes.fromhex("01 03 00 18 00 02 44 0C")
    registers = find_reply("rtu", 1, read_request(24, 2), 0, bytes.fromhex("01 03 04 3F 31 00 0C A7 ED"))
    assert read_request(24, 2).extract_fields(registers) == {"x": (802609).to_bytes(4, "little") + b"\0"}


framings = st.sampled_from(list(FRAMERS))


@given(framings, st.binary(min_size=4, max_size=4), st.binary(max_size=40))
def test_a_reply_is_found_after_noise_and_only_when_whole(framing, registers, noise):
    stream = noise.replace(b"\x01", b"").replace(b"\x07", b"") + FRAMERS[framing].encode(b"\3\4" + registers, 1, 7)
    replies = [find_reply(framing, 1, read_request(0, 2), 7, stream[:end]) for end in range(len(stream) + 1)]
    assert replies == [None] * len(stream) + [registers]


@pytest.mark.parametrize("framing", FRAMERS)
@pytest.mark.parametrize(
    ("pdu", "unit"),
    [(b"\3\4abcd", 2), (b"\4\4abcd", 1), (b"\3\2ab", 1), (b"\3\6abcdef", 1), (b"\x84\2", 1), (b"\3\4ab", 1)],
)
def test_the_answer_to_another_question_is_passed_over(framing, pdu, unit):
    assert find_reply(framing, 1, read_request(0, 2), 7, FRAMERS[framing].encode(pdu, unit, 7)) is None


@given(st.sampled_from(["rtu", "ascii"]), st.binary(min_size=4, max_size=4), st.data())
def test_one_wrong_bit_never_gives_a_wrong_value(framing, registers, data):
    frame = bytearray(FRAMERS[framing].encode(b"\3\4" + registers, 1, 0))
    frame[data.draw(st.integers(0, len(frame) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    assert find_reply(framing, 1, read_request(0, 2), 0, bytes(frame)) in (None, registers)


@given(
    framings,
    st.lists(st.sampled_from([b"\0\7\0\0", b"\1\3\4", b"\1\x83", b":", b"01", b"\r\n"]) | st.binary(max_size=6)),
)
def test_no_bytes_can_crash_the_parser(framing, pieces):
    with contextlib.suppress(ReadError):
        assert len(find_reply(framing, 1, read_request(0, 2), 7, b"".join(pieces)) or b"none") == 4
