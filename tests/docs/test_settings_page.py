"""docs/settings.md gives every key, and its default in each preset."""

import pytest
from manual import ROOT
from settings_tables import PAGE, PRESETS, with_current_tables


def test_the_tables_are_current():
    page = PAGE.read_text("utf-8")
    assert page == with_current_tables(page), "run: python tests/docs/settings_tables.py"


def test_every_preset_has_a_column():
    files = {path.stem for path in ROOT.glob("configs/*.toml")}
    assert {name for name in files if not name.startswith("quadcopter")} == set(PRESETS)  # those are users' files


@pytest.mark.parametrize("damaged", ["| `65` | `256` |", "| `256` |", "| `256` | `64` |"])
def test_a_wrong_or_missing_cell_is_noticed(damaged):
    page = with_current_tables(PAGE.read_text("utf-8"))
    wrong = page.replace("| `memory_mb` | `64` | `256` |", f"| `memory_mb` {damaged}")
    assert wrong != page
    assert with_current_tables(wrong) == page
