import numpy as np
import pytest

import aartgpu as ag
from aartgpu._io.tables import read_baselines

PLAIN = "1.5,0.25\n2.0,1.0\n4.0,0.0\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("\n", "\r").encode(),
        *(PLAIN.replace(",", separator).encode() for separator in (" ", "\t", ";", " , ", "|")),
        PLAIN.replace(",", ";").replace(".", ",").encode(),
        PLAIN.replace(",", " ").replace(".", ",").encode(),
        f"Profil für M87, 2024\n\nR (M),Intensity\n{PLAIN}\n,\n".encode("cp1252"),
        f"# r J\n% note\n{PLAIN}".replace("2.0,1.0", "2.0,1.0 # the peak").encode(),
        b'"r","J"\n"4","0"\n"2","1D0"\n"1.5","2.5E-1"',
        b"intensity,radius\n0.25,1.5\n1,2\n0,4",
    ],
)
def test_a_profile_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "profile.txt").write_bytes(content)
    profile = ag.read_profile(tmp_path / "profile.txt")
    assert (profile.r.tolist(), profile.intensity.tolist()) == ([1.5, 2, 4], [0.25, 1, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("1 2 3\n4 5 6", "two columns"),
        ("1 2\n3 x\n4 1", "line 2: 'x'"),
        ("1 x\n3 2\n4 1", "line 1: 'x'"),
        ("r,J\nn/a,1\n3,2\n4,1", "line 2: 'n/a'"),
        ("r,J\n1,1\n#DIV/0!,2\n4,1", "line 3: '#DIV/0!'"),
        ("1,2\n3,4\n5,nan", "line 3: 'nan'"),
        ("1,2\n3,4\n5", "line 3: 1 columns"),
        ("1;1,234\n2;2,500", "decimals or thousands"),
        ("1 2\n2 -1", "negative"),
        ("1 2\n1 3", "must rise"),
        ("\x89HDF\0\0\0", "not a text file"),
    ],
)
def test_a_bad_profile_names_its_cause(tmp_path, content, message):
    (tmp_path / "profile.txt").write_text(content)
    with pytest.raises(ag.FileError, match=message):
        ag.read_profile(tmp_path / "profile.txt")


def test_a_header_orders_the_baselines_and_gives_their_units(tmp_path):
    table = tmp_path / "uv.csv"
    table.write_text("Time (M), V (lambda), U [Mlambda], weight, station\n7, 2e9, 3000, 1, ALMA\n")
    np.testing.assert_allclose(read_baselines(table), [[3, 2, 7]])
    for header, message in ("u,v,time (h)", "unit 'h'"), ("u,w,t", "one column named v"):
        table.write_text(f"{header}\n1,2,3\n")
        with pytest.raises(ag.FileError, match=message):
            read_baselines(table)
