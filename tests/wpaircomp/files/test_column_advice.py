"""Advice that names several columns, as each kind of reader would write it."""

import pytest

from wpaircomp.errors import InputError
from wpaircomp.files.tables import read_table
from wpaircomp.wording import for_python


def test_several_columns_are_repeated_flags_or_one_list(tmp_path):
    rows = "".join(f"2023-02-14 08:{row:02},{row},{row % 3}.5,{row % 4}.5\n" for row in range(40))
    (path := tmp_path / "table.csv").write_text(f"time,q,x,y z\n{rows}")
    with pytest.raises(InputError, match="with --column x --column 'y z', or with --column q as well"):
        read_table(path)
    with for_python(), pytest.raises(InputError, match=r'with `column=\["x", "y z"\]`, or with `column="q"`'):
        read_table(path)
