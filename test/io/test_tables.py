import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nfisam_ros.errors import InputError
from nfisam_ros.io import text
from nfisam_ros.io.tables import read_table, write_table

CLEAN = "time,beacon,range\n1.5,007,2.25\n2,Süd,1234.5\n"
EXPECTED = {"time": [1.5, 2.0], "beacon": ["007", "Süd"], "range": [2.25, 1234.5]}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "ranges.csv"


def read(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, ["time", "beacon", "range"], text=["beacon"])


SAVED_FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank and comment lines": "\n# time,beacon,range\ntime,beacon,range\n\n1.5,007,2.25\n,,\n # x\n2,Süd,1234.5",
    "title": "Run 3, time and range\n\n" + CLEAN,
    "title in a code page": "Halle Süd\n".encode("cp1252") + CLEAN.encode(),
    "header as a comment": "# " + CLEAN,
    "case, order and another column": "RANGE,rssi,Beacon,Time\n2.25,-80,007,1.5\n1234.5,,Süd,2\n",
    "units": CLEAN.replace("time", "Time (s)").replace("range", "Range [m]"),
    "semicolons": "sep=;\ntime;beacon;range\n1,5;007;2,25\n2;Süd;1234,5\n",
    "grouping": "time;beacon;range\n1,5;007;2,25\n2;Süd;1.234,5\n",
    "a mark for each column": "time;beacon;range\n1.5;007;2,25\n2;Süd;1234,5\n",
    **{
        f"a row of {dash}": CLEAN.replace("\n", f"\n{dash},{dash},{dash}\n", 1)
        for dash in ("-", "[-]", "\u2013", "---")
    },
    "a rule above the units": CLEAN.replace("\n", "\n----------\ns,-,m\n", 1),
    "quoted decimal commas": 'time,beacon,range\n"1,5","007","2,25"\n2,Süd,"1234,5"\n',
    "accents apart": CLEAN.replace("ü", "u\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , ").replace("\n", " ,\n"),
    "two files joined": "time,beacon,range\n1.5,007,2.25\n\ufefftime,beacon,range\n2,Süd,1234.5\n",
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_gives_the_clean_result(path, form):
    assert read(path, SAVED_FORMS[form]).columns == EXPECTED


@pytest.mark.parametrize(("delimiter", "cell"), [(";", "1,234"), (",", "1.234"), (";", "1.234")])
def test_three_decimals_are_not_thousands(path, delimiter, cell):
    assert read(path, "time,beacon,range\n1,a,".replace(",", delimiter) + cell)["range"] == [1.234]


@pytest.mark.parametrize(
    "rows", ["0,1;a;3,512;", "0.1;a;3,512;\n0.2;a;0,1;", "1700000000.100;a;3,512;0,1", "0.5;a;3,512 m;\n1;a;0,1 m;"]
)
def test_a_decimal_comma_elsewhere_settles_three_decimals(path, rows):
    assert read(path, f"time;beacon;range;rssi\n{rows}\n")["range"][0] == 3.512


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("title\ntime,beacon,rnage\n1,2,3", "line 2: .*no column range"),
        ("time,beacon,range (ticks)\n1,2,3", "line 1: .*the unit 'ticks' is none of"),
        ("time,beacon,dist,distance\n1,2,3,4", "line 1: 'dist' and 'distance' may each be the range"),
        ("time,anchor1,range1,anchor2,range2\n1,2,3,4,5", "line 1: .*no column beacon"),
        ("time,beacon,range\n01/05/2024 10:00:00,a,3", "line 2: .*the day or the month first"),
        ("time,beacon,range\n50000000000,a,3", "line 2: .*too large for seconds; state their unit"),
        ("time,beacon,range,Range\n1,2,3,4", "line 1: .*two columns named range"),
        (CLEAN + "\n3,a,far", "line 5: column range: 'far' is not a number"),
        (CLEAN + "#DIV/0!,a,1", "line 4: column time: '#DIV/0!' is not a number"),
        ("time;beacon;range (mm)\n1;a;1.500", "line 2: .*may be a decimal or thousands"),
        ("time;beacon;range\n0,5;a;2.5\n1;a;3,512", "line 3: .*may be a decimal or thousands"),
        ("time;beacon;range\n0.5;a;2,5\n1;a;3.512", "line 3: .*may be a decimal or thousands"),
        ("time;beacon;range\n0,5;a;1.500 mm", "line 2: .*may be a decimal or thousands"),
        (CLEAN + "3,a,1_0", "line 4: .*not a number"),
        (CLEAN + "3,a,", "line 4: column range: the cell is empty"),
        (CLEAN + "3,a", "line 4: the row has 2 of 3 cells"),
        (CLEAN + "3,a,2,5", "line 4: the row has 4 cells.*semicolons"),
        (CLEAN + '3,a,"1,234"', "line 4: .*may be a decimal or thousands"),
        (CLEAN.encode("cp1252"), "line 3: column beacon: .*save the file as UTF-8"),
        (CLEAN + "\0\0\0", "line 4: this is binary data"),
    ],
)
def test_a_broken_table_names_file_line_and_cause(path, content, message):
    with pytest.raises(InputError, match=f"ranges.csv.*{message}"):
        read(path, content)


def test_a_file_past_the_size_limit_is_refused_unread(path):
    with path.open("wb") as file:
        file.truncate(text.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 256 MB"):
        text.read_text(path)


def test_a_code_page_passes_in_comments_only(path):
    path.write_bytes("a: 1  # Süd\n".encode("cp1252"))
    assert text.read_text(path).startswith("a: 1")
    path.write_bytes("a: 1\nb: Süd\n".encode("cp1252"))
    with pytest.raises(InputError, match="line 2: this is not UTF-8"):
        text.read_text(path)


@pytest.mark.parametrize(("cells", "ids"), [(["1.0", "", "20.0"], ["1", "", "20"]), (["1.0", "1.1"], ["1.0", "1.1"])])
def test_ids_lose_their_point_only_if_all_have_one(path, cells, ids):
    assert read(path, "time,beacon,range\n" + "".join(f"1,{cell},2\n" for cell in cells))["beacon"] == ids


def test_ids_are_not_written_as_formulas(path):
    write_table(path, ["beacon"], [["=1+1"], ["@A1"], ["-A1"], ["-1"]])
    assert path.read_text().split() == ["beacon", "'=1+1", "'@A1", "'-A1", "-1"]


ids = st.text("abn01 ,;\"'#=+-@./\\$|é中", max_size=6).map(str.strip)
numbers = st.floats(allow_nan=False)


@seeded
@given(st.lists(st.tuples(ids, numbers, numbers), max_size=5))
def test_what_is_written_is_read_back(path, rows):
    write_table(path, ["beacon", "x", "range"], rows)
    table = read_table(path, ["beacon", "x", "range"], text=["beacon"])
    assert list(zip(*table.columns.values(), strict=True)) == rows


@seeded
@given(st.lists(st.tuples(st.floats(-1e5, 1e5), st.floats(0, 1e3)), min_size=1, max_size=5), st.integers(0, 5))
def test_decimal_commas_give_the_same_numbers(path, rows, digits):
    clean = "time,beacon,range\n" + "".join(f"{time:.{digits}f},a,{distance:.3f}\n" for time, distance in rows)
    assert read(path, clean.replace(",", ";").replace(".", ",")).columns == read(path, clean).columns


@seeded
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 4),
    st.binary(max_size=6) | st.text(',;"\n#.e-1', max_size=6).map(str.encode),
)
def test_damage_gives_a_table_or_an_error_that_names_the_file(path, at, cut, junk):
    try:
        table = read(path, CLEAN.encode()[:at] + junk + CLEAN.encode()[at + cut :])
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    else:
        assert all(isinstance(value, float) for value in table["time"] + table["range"])
