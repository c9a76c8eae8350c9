"""The rule of typed tables: comments and blank lines go first, and a line that could be data is never skipped."""

import numpy as np
import pytest

import aartgpu as ag
from aartgpu._io.tables import read_baselines

STATED = "#SRC:M87,DATE(MJD):57853,FREQ:230GHz"
VISIBILITY_HEADER = ["time(UTC)", "T1", "T2", "U(Glambda)", "V(Glambda)", "Iamp(Jy)", "Iphase(d)", "Isigma(Jy)"]


def stations(path):
    return [[each.name, *each.place, each.sefd] for each in ag.read_stations(path)]


def profile(path):
    found = ag.read_profile(path)
    return np.transpose([found.r, found.intensity]).tolist()


def visibilities(path):
    data = ag.read_observation(path)
    columns = 24 * (data.mjd - 57853), data.first, data.second, data.u, data.v, abs(data.visibility)
    return [[*row, 0, sigma] for *row, sigma in zip(*(each.tolist() for each in (*columns, data.sigma)), strict=True)]


# For each kind of table: its reader, the names of its columns, and its rows.
KINDS = {
    "stations": (
        stations,
        ["name", "x", "y", "z", "sefd"],
        [
            ["ALMA", 2225060.8, -5440059.6, -2481681.2, 90],
            ["Apex", 2225039, -5441197, -2479303, 3500],
            ["smt", -1828796.2, -5054406.8, 3427865.2, 5000],
            ["30m", 5088967.7, -301681.2, 3825012.2, 1400],
        ],
    ),
    "profile": (profile, ["r", "intensity"], [[1.5, 0.25], [2, 1], [4.5, 0.5], [9, 0]]),
    "baselines": (
        lambda path: read_baselines(path).tolist(),
        ["u", "v", "time"],
        [[1.5, 2.5, 10], [-3, 4, 20], [0.5, -0.25, 30.5], [7.5, 8, 0]],
    ),
    "visibilities": (
        visibilities,
        VISIBILITY_HEADER,
        [[3 * k, "AA", name, 4.5 - k, 2, 0.5, 0, 0.25] for k, name in enumerate(["PV", "LM", "AZ", "PV"])],
    ),
}
BLANKS = ["", "   ", "\t", ",,,", "-----------"]
COMMENTS = ["# a site", "#", "% checked by hand", "// 2017 April 11", "# 1 2 3 4 5 6", "  # see Table 2, page 14"]
TITLES = [
    "Second night",
    "Table 1",
    "EHT 2017",
    "Version 2.1 of the table",
    "EHT 2017 campaign",
    "Values for the model of spin 0.94",
    "Table 2: what we used",
    "2017 campaign, first part",
    "Copied from Smith et al. (2019)",
    "EHT 2017 array",
    "Stations of the EHT in 2017",
    "Radial profile for a = 0.94",
    "Profile for a = 0.94, i = 17",
    "EHT 2017 at 230 GHz",
    "Night 2",
    "April 11, 2017",
    "Exported 2024-03-05",
]


def table_lines(kind, generator):
    """Type a table in a random way. Return the lines above its rows, the rows' lines and their values."""
    _, names, rows = KINDS[kind]
    rows = rows[: generator.integers(2 if kind == "profile" else 1, 5)]
    separator = str(generator.choice([" ", "   ", "\t", ",", ", ", ";"]))
    header = str(generator.choice(["", "# ", "#", *([] if kind == "visibilities" else ["none"])]))
    order = range(len(names)) if header == "none" else generator.permutation(len(names))
    head = [STATED] if kind == "visibilities" else []
    if header != "none":
        head.append(header + separator.join(names[k] for k in order))
    return head, [separator.join(str(row[k]) for k in order) for row in rows], rows


def scattered(lines, extras, generator):
    lines = list(lines)
    for _ in range(generator.integers(1, 8)):
        lines.insert(generator.integers(len(lines) + 1), str(generator.choice(extras)))
    return "\n".join(lines)


@pytest.mark.parametrize("kind", KINDS)
def test_comments_blank_lines_and_titles_change_nothing(tmp_path, kind):
    generator = np.random.default_rng(21)
    for _ in range(150):
        head, lines, rows = table_lines(kind, generator)
        commented_out = [f"#{line}" for line in lines]
        lines = [line + str(generator.choice(["", "", " # 2 of 3"])) for line in lines]
        text = scattered(head + lines, BLANKS + COMMENTS + TITLES + commented_out, generator)
        (tmp_path / "table.txt").write_text(text)
        try:
            found = KINDS[kind][0](tmp_path / "table.txt")
        except ag.FileError as error:
            pytest.fail(f"{error}\n{text}")
        assert found == rows, text


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_row_is_never_skipped(tmp_path, kind):
    generator = np.random.default_rng(4)
    for _ in range(150):
        head, lines, rows = table_lines(kind, generator)
        k = generator.integers(len(lines))
        number = str(generator.choice([str(cell) for cell in rows[k] if not isinstance(cell, str)]))
        before, _, after = lines[k].rpartition(number)
        lines.insert(
            k, before + str(generator.choice(["oops", "n/a", "?", "l.5", "None", "#REF!", f"{number}x"])) + after
        )
        (tmp_path / "table.txt").write_text(scattered(head + lines, BLANKS + COMMENTS + TITLES, generator))
        with pytest.raises(ag.FileError, match=r"line \d+"):
            KINDS[kind][0](tmp_path / "table.txt")


DAMAGES = ["{}m", "{} m", "{}(1)", "{}S", "2'225'061", "~{}", "{}±2", "...", "tbd", "x = {}"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_row_with_many_damaged_cells_is_reported_by_its_line(tmp_path, kind):
    generator = np.random.default_rng(7)
    read, names, rows = KINDS[kind]
    numeric = [k for k, cell in enumerate(rows[0]) if not isinstance(cell, str)]
    for _ in range(100):
        separator = str(generator.choice([" ", "\t", ",", ";"]))
        damage = str(generator.choice(DAMAGES if len(numeric) > 2 else DAMAGES[:-1]))
        damaged = generator.permutation(numeric)[generator.integers(2) :]
        bad = separator.join(damage.format(cell) if k in damaged else str(cell) for k, cell in enumerate(rows[0]))
        lines = [separator.join(map(str, row)) for row in rows]
        lines.insert(generator.integers(len(lines) + 1), bad)
        head = [STATED] if kind == "visibilities" else []
        head.append(str(generator.choice(["", "# "])) + separator.join(names))
        text = scattered(head + lines, BLANKS + COMMENTS + TITLES, generator)
        (tmp_path / "table.txt").write_text(text, encoding="utf-8")
        number = text.split("\n").index(bad) + 1
        with pytest.raises(ag.FileError, match=f"line {number}: .*start it with #"):
            read(tmp_path / "table.txt")


@pytest.mark.parametrize("position", range(3))
@pytest.mark.parametrize(
    "line",
    [
        "ALMA 23.03S 67.75W 5074m 90",
        "GLT ... ... ... 5000",
        "GLT not yet known 2000",
        "GLT to be measured 5000",
        "GLT - 5000",
        "GLT - - - -",
        "ALMA 90",
        "ALMA 2225061 -5440057 -2481681 90 in the high desert of the north of Chile",
    ],
)
def test_a_station_that_looks_like_a_phrase_is_reported(tmp_path, line, position):
    lines = ["ONE 6378000 0 0 500", "TWO 0 6378000 0 70"]
    lines.insert(position, line)
    (tmp_path / "array.txt").write_text("\n".join(["name x y z SEFD", *lines]))
    with pytest.raises(ag.FileError, match=f"line {position + 2}: .*start it with #"):
        ag.read_stations(tmp_path / "array.txt")


@pytest.mark.parametrize(
    "line", ["ALMA 2225060.8", "ALMA 2225060.8 x y 90", "ALMA n/a n/a n/a n/a", "ALMA - - - 90", "South Pole 1 2 3 4"]
)
def test_what_is_left_of_a_first_station_is_reported(tmp_path, line):
    (tmp_path / "array.txt").write_text(f"{line}\n\nONE 6378000 0 0 500\nTWO 0 6378000 0 70\n")
    with pytest.raises(ag.FileError, match="line 1"):
        ag.read_stations(tmp_path / "array.txt")


@pytest.mark.parametrize("line", ["A;B,6378000,0,0,90", "ALMA 6378000 0 0 90"])
def test_a_first_station_with_another_separator_is_reported(tmp_path, line):
    (tmp_path / "array.txt").write_text(f"{line}\nONE,6378000,0,0,500\nTWO,0,6378000,0,70\n")
    with pytest.raises(ag.FileError, match="line 1"):
        ag.read_stations(tmp_path / "array.txt")


@pytest.mark.parametrize("title", ["EHT 2017", "STATIONS", "# geocentric x, y and z in metres", "My array,,,,"])
def test_titles_of_stations(tmp_path, title):
    (tmp_path / "array.txt").write_text(f"{title}\nONE,6378000,0,0,500\n")
    assert stations(tmp_path / "array.txt") == [["ONE", 6378000, 0, 0, 500]]


def test_a_row_of_units_may_have_dashes(tmp_path):
    (tmp_path / "array.txt").write_text("name,x,y,z,sefd\n-,-,-,-,kJy\nONE,6378000,0,0,0.5\n")
    assert stations(tmp_path / "array.txt") == [["ONE", 6378000, 0, 0, 500]]


def test_a_comment_does_not_overrule_a_header(tmp_path):
    (tmp_path / "profile.txt").write_text("I r\n# radius grows\n1 2\n# radius grows\n0 4\n")
    assert profile(tmp_path / "profile.txt") == [[2, 1], [4, 0]]


def night(tmp_path, rows, date=57853):
    """Write rows of hours and a second station."""
    lines = [STATED.replace("57853", str(date)), "#" + ",".join(VISIBILITY_HEADER)]
    lines += [f"{hour},AA,{name},1,2,0.5,0,0.25" for hour, name in rows]
    with (tmp_path / "night.csv").open("a") as file:
        file.write("\n".join(lines) + "\n")
    return tmp_path / "night.csv"


def hours_in(path):
    """As both readers find them."""
    sky = ag.Sky(mass=3600 / 4.925490947e-6, mjd=57853)  # whose M is an hour
    hours = 24 * (ag.read_observation(path).mjd - 57853)
    assert read_baselines(path, sky)[:, 2] == pytest.approx(hours, abs=1e-5)
    return hours


TRACKS = {
    "a short night": {"PV": [23, 23.5, 24, 24.5, 25]},
    "stations that rise and set": {"SM": [25, 27, 30], "PV": [21, 22, 23.5], "LM": [23, 24.5, 27]},
    "a long night": {"LM": range(20, 36), "PV": range(16, 27)},
    "a whole day from noon": {"LM": range(12, 36), "PV": range(12, 36)},
    "one date": {"PV": [4, 5], "LM": [2, 3], "SM": [3, 9]},
    "a whole date": {"LM": range(24), "PV": [0, 1, 2, 22, 23]},
}


@pytest.mark.parametrize("by_time", [True, False])
@pytest.mark.parametrize("case", TRACKS)
def test_hours_pass_through_midnight(tmp_path, case, by_time):
    rows = [(hour, name) for name, hours in TRACKS[case].items() for hour in hours]
    rows = sorted(rows) if by_time else rows
    path = night(tmp_path, [(hour % 24, name) for hour, name in rows])
    assert hours_in(path) == pytest.approx([hour for hour, _ in rows], abs=1e-6)


@pytest.mark.parametrize(
    ("hours", "names", "message"),
    [
        ([0, 1, 23], ["PV"] * 3, "may be one night"),
        ([24, 25, 23, 25.5], ["PV", "PV", "LM", "SM"], "does not prove it"),
        ([23, 23, 25, 25, 47, 47, 49, 49], ["PV", "LM"] * 4, "each is taken to be a midnight"),
    ],
)
def test_hours_that_their_order_does_not_settle_are_warned_of(tmp_path, hours, names, message):
    path = night(tmp_path, zip(np.mod(hours, 24), names, strict=True))
    with pytest.warns(ag.AccuracyWarning, match=message):
        assert hours_in(path) == pytest.approx(hours, abs=1e-6)


def test_baselines_without_stations_pass_through_midnight(tmp_path):
    (tmp_path / "uv.txt").write_text("u v UTC\n1 1 23\n1 2 0\n1 3 1\n2 1 23\n2 2 0\n2 3 1\n")
    with pytest.warns(ag.AccuracyWarning, match="pass through midnight"):
        times = read_baselines(tmp_path / "uv.txt", ag.Sky(mass=3600 / 4.925490947e-6))[:, 2]
    assert times == pytest.approx([23, 24, 25] * 2)


def test_tables_that_were_joined_keep_their_own_dates(tmp_path):
    night(tmp_path, [(23, "PV"), (1, "PV")])
    path = night(tmp_path, [(2, "PV"), (3, "PV")], date=57856)
    assert hours_in(path) == pytest.approx([23, 25, 74, 75], abs=1e-6)
    text = path.read_text()
    for old, new, message in ("230GHz", "228GHz", "frequency changes"), ("M87", "SGRA", "source changes"):
        path.write_text(text.replace(old, new, 1))
        with pytest.raises(ag.FileError, match=f"line 5: the {message}"):
            ag.read_observation(path)
