"""Finding the encoding of a user's file."""

import pytest

from heatclamp.common.text import detect_encoding

ROWS = "".join(f"2026-01-15 08:{minute:02};15,2;90,1\r\n" for minute in range(20))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("header", ["time;flow;supply", "Zeit;Durchfluss [m³/h];Rücklauf [°C]", "Début;Débit;Entrée"])
def test_a_table_reads_as_it_was_written(header, encoding):
    text = f"{header}\r\n{ROWS}"
    data = text.encode(encoding)
    assert data.decode(detect_encoding(data)).removeprefix("\ufeff") == text


def test_utf_8_wins_although_its_bytes_would_pass_for_windows_1252():
    # Misread, this header would lose its σ, and a standard uncertainty would be taken for an expanded one.
    assert detect_encoding("lab,value,u (1σ)\nA,10.01,0.02\nB,10.03,0.02\n".encode()) == "utf_8"
