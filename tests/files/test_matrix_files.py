import pytest

import codesign as cs
from codesign.files.matrix_file import read_matrix


@pytest.mark.parametrize("first", ["NaN", "inf", "n/a", "#DIV/0!", '""'])
def test_a_missing_first_number_is_not_taken_for_a_heading(tmp_path, first):
    (tmp_path / "u.csv").write_text(f"u\n{first}\n1.5\n2.5\n")
    with pytest.raises(cs.InputError, match="line 2"):
        read_matrix("u.csv", "u", tmp_path)


def test_wide_digits_are_numbers(tmp_path):
    (tmp_path / "u.csv").write_text("u\n０．５\n1.5\n", encoding="utf-8")
    assert read_matrix("u.csv", "u", tmp_path).tolist() == [0.5, 1.5]
