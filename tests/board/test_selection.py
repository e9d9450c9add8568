"""python_tests.txt names only tests that exist. pytest ignores a --deselect that matches nothing."""

import re


def test_every_deselected_test_exists(project):
    deselected = re.findall(r"(?m)^--deselect=(\S+)::(\w+)$", (project / "tests/board/python_tests.txt").read_text())
    assert deselected
    assert not [(file, name) for file, name in deselected if f"def {name}(" not in (project / file).read_text()]
