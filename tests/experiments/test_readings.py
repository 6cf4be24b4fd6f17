"""CSV files as people save them."""

import numpy as np
import pytest

from compendium.readings import read_columns


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,u\n-0.5,1.25\n1,2e-3\n", "utf-8-sig"),
        ("x\tu\r\n\u22120.5\t1.25\r\n1\t2E-3\r\n", "utf-16"),
        ("Meßreihe 3\n\nU; X ;Notiz\n1,25;-0,5;ä\n;;\n0,002;1;\n", "cp1252"),
        ('"x","u",\r"-0,5","1,25",\r# paused\r1,"0,002",', "utf-8"),
        ("Readings of u at x\n2024-05-01\nx [m]\tu [m/s]\n-0.5\t1.25\n1\t.002\nEnd", "utf-8"),
        ("x,u\n(m),(K)\n-0.5,1.25\nx,u\n1,.002\nSaved on 3 May, at noon\n", "utf-8"),
        ('#,x,note,u\n#1,-0.5,"two\nlines",1.25\n#paused\n#2,1,5" pipe,.002\n', "utf-8"),
        ("T,x,u\n20,-0.5,1.25\n#21,0,99\n%-22,0,99\n#N/A,1,.002\n", "utf-8"),
        ("x u\n#0 99\n-0.5 1.25\n1 .002\n", "utf-8"),
        ("# u against x\nx,u,T\n-0.5,1.25,20\n1,.002,21\n", "utf-8"),
    ],
)
def test_every_form_gives_the_same_numbers(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert np.array_equal(read_columns(tmp_path / "a.csv", "x", "u"), [[-0.5, 1], [1.25, 0.002]])


@pytest.mark.parametrize("delimiter", [" ", ",", ", ", ";", "\t"])
@pytest.mark.parametrize("comments", ["# ", "#", "% ", ""])
@pytest.mark.parametrize(
    "header",
    [
        "T~u~x",
        "T (°C)~u (kg m, dry)~x(m)",
        "T [K]~u [W/(m K)]~x [m]",
        "Readings of u at x, run 3\n\n1 2 3\nT~u~x\nall in SI units",
        "Columns: T~u~x",
    ],
)
def test_a_file_as_numpy_saves_it(tmp_path, header, comments, delimiter):
    table = np.random.default_rng(0).normal(size=(4, 3))
    for between in [delimiter, ",", " "] if comments else [delimiter]:
        options = {"header": header.replace("~", between), "footer": "Run 3 ended\nat noon today"}
        if not comments.endswith(" "):  # that footer would be a row with a number for u
            options["footer"] = "The end of run 3"
        path = tmp_path / "a.txt"
        np.savetxt(path, table, delimiter=delimiter, comments=comments, encoding="utf-8", **options)
        assert np.array_equal(read_columns(path, "x", "u"), table.T[[2, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.5,1.25\n", "no header"),
        ("x,u\n", "no readings"),
        ("x,u,u\n1,2,3\n", "several columns"),
        ("x,u\n1,2\n3\n", "line 3, '3', has fewer values"),
        ("x,u\n1,2\n3,\n", "line 3: u is ''"),
        ("x,u,T\n1,2,20\n3,21\n", "line 3, '3,21', has fewer values"),
        ("# x u T\n1 20\n3 4 21\n", "line 2, '1 20', has fewer values"),
        ("air temperature x u\n20 1 2\n", "each name as one word"),
        ("# x u\n1 0.5 2\n", "line 2, '1 0.5 2', has more values"),
        ("x;u\n0,5\n", "line 2, '0,5', has fewer values"),
        ("# x u\n1 2\n# u x\n4 3\n5 6\n", "line 1, '# x u', and line 3, '# u x', could each"),
        ("x (m),u\n1,2\nx (mm),u\n3,4\n", "line 3, .*could each be the header"),
        ("# u against x\n# x u T\n1 2 3\n", "could each be the header"),
        ("x,u\n1,2\npause\n3,4\n", "line 3, 'pause'"),
        ("x,u\n1,2\nO.5,4\n", "line 3: x is 'O.5'"),
        ("x,u\n1,2\n3;4\n", "line 3, '3;4'"),
        ("x,u\n1,2\n3 m,4 K\n", "line 3: x is '3 m'"),
        ("name,x,u\na,1,2\nb,3\n", "line 3, 'b,3', has fewer"),
        ("x,u\n1,1e999\n", "line 2: u is '1e999'"),
        ("x,u\n#N/A,1\n", "line 2: x is '#N/A'"),
        ("x,u\n1,nan\n", "line 2: u is 'nan'"),
        ("x,u\n0,5,1,25\n", "more values than the header"),
        ("x;u\n1;1,250\n", "decimals or thousands"),
        ("x;u\n0,5;1.250\n", "decimals or thousands"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_columns(tmp_path / "a.csv", "x", "u")
