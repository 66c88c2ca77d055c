import numpy as np
import pytest

from dphi_mpi.plants.csv_matrix import parse_csv
from dphi_mpi.problem.status import InputError


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1\n0,1234.5\n",
        "0.5, -1,\n\n0, 1234.5,\n,,\n",
        "0,5;-1\n0;1234,5",
        "0,5;-1\n0;1.234,5",
        "0,5;−1\n0;1\xa0234,5",
        "0.5;-1\n0;1'234.5",
        "0,5\t-1\n0\t1234,5",
        '"0,5",-1\n0,"1234,5"',
        '0.5,-1\n0,"1,234.5"',
        "   5.0000000e-01  -1.0000000e+00\n   0.0000000e+00   1.2345000e+03\n",
        "sep=|\n.5|-1\n0|1234.5",
        "Input matrix, 3 May\n\nu1,u2\n0.5,-1\n0,1234.5",
        "# 2 by 2\n0.5 -1\n0 1234.5\n% the end, 1",
        ",u1,u2\nx1,0.5,-1\nx2,0,1234.5",
        ",0,1\n0,0.5,-1\n1,0,1234.5",
        ",,\n,0.5,-1\n,0,1234.5",
        "０．５,-1\n0,1234.5",
    ],
)
def test_spellings_of_one_matrix(text):
    assert parse_csv(text).toarray().tolist() == [[0.5, -1], [0, 1234.5]]


@pytest.mark.parametrize(
    ("text", "square", "matrix"),
    [
        ("1,0\n0,1\n0,0", False, [[1, 0], [0, 1], [0, 0]]),
        ("1,5\n2,5", True, [[1, 5], [2, 5]]),
        ("sep=,\n1,5\n2,5", False, [[1, 5], [2, 5]]),
        ("sep=;\n1,5\n2", False, [[1.5], [2]]),
        ("1,234;0\n0;1", False, [[1.234, 0], [0, 1]]),
        ("0,1,2\n3,4,5", False, [[0, 1, 2], [3, 4, 5]]),
    ],
)
def test_what_settles_a_comma(text, square, matrix):
    assert parse_csv(text, square).toarray().tolist() == matrix


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,5\n3", "'1,5' may be one number or two"),
        ("1,234\t0\n0\t1", "line 1: the comma in 1,234 may mark decimals or thousands"),
        ("0,5;2.000\n0;1", "line 1: the point in 2.000"),
        ("0,5;0\n0;0.25", "line 2 has 0.25 and line 1 has 0,5"),
        ("0,1,2\n0.5,1,1", "line 1 may be a row or the columns' numbers"),
        ("1,2,3\n4,5", "line 2 has 2 numbers where the first row has 3"),
        ("1,,3\n4,5,6", "line 1: a cell is empty"),
        (",0\n5,1.5", "line 1: a cell is empty"),
        (",2,3\n4,5,6", "line 1: a cell is empty"),
        ("n/a,2,3\n4,5,6", "line 1: 'n/a' is not a number"),
        ("1,2,3\n#DIV/0!,5,6", "line 2: '#DIV/0!' is not a number"),
        ("#DIV/0!,#DIV/0!\n4.5,6", "line 1: '#DIV/0!' is not a number"),
        ("1+2i,0,0\n0,1,0", "complex"),
        ("u1,u2\n", "no numbers"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_csv(text)


@pytest.mark.parametrize(("separator", "decimal"), [",.", ";,", ";.", "\t,", "\t.", " .", " ,"])
def test_random_matrices_round_trip(separator, decimal):
    draw = np.random.default_rng(0)
    for _ in range(30):
        shape = draw.integers(1, 5), draw.integers(2, 5)
        matrix = draw.normal(size=shape) * 10.0 ** draw.integers(-8, 8, shape)
        matrix[1:] *= draw.random(shape)[1:] < 0.6
        rows = (separator.join(f"{x:.17g}".replace(".", decimal) for x in row) for row in matrix)
        assert (parse_csv("\n".join(rows)).toarray() == matrix).all()


def test_a_table_of_nodes_with_their_numbers_on_both_sides():
    links = parse_csv(",1.0,2,3e0\n1,0,1,0\n2.0,0,0,1\n3e0,0,0,0", square=True)
    assert (links.toarray() == np.eye(3, k=1)).all()
    with pytest.raises(InputError, match="seem to hold node numbers"):
        parse_csv(",30,7\n30,0,1\n7,1,0", square=True)
