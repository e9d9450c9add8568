"""python_tests.txt names only tests that exist. pytest ignores a --deselect that matches nothing."""

import re


def test_every_deselected_test_exists(project):
    text = (project / "tests/board/python_tests.txt").read_text()
    deselected = re.findall(r"(?m)^--deselect=([^:\s]+)(?:::(\w+))?$", text)
    assert len(deselected) == text.count("--deselect") > 0
    for file, name in deselected:
        assert (f"def {name}(" if name else "def test_") in (project / file).read_text(), (file, name)
