import io
import subprocess
import sys

import numpy as np
import pytest

from shift_edge import Mapper

POINTS = np.array([[2, 0.5, 1.5], [-1.25, 1, 1], [50, 0, 0]])
TABLES = {
    "plain": "2 0.5 1.5\n-1.25 1 1\n50 0 0",
    "named": "id,z,y,x\n7,1.5,0.5,2\n8,1,1,-1.25\n9,0,0,50\n",
    "spreadsheet": "\ufeffGoals\r\nName;X [mm];Y [cm];Z (m)\r\na;2000;50;1,5\r\nb;-1250;100;1\r\nc;50000;0;0\r\n",
}


def check_table(text, room_map):
    table, true = np.genfromtxt(io.StringIO(text), delimiter=",", names=True), Mapper.load(room_map)
    true.update_esdf()
    answer = true.query(POINTS)
    assert np.column_stack([table[axis] for axis in "xyz"]) == pytest.approx(POINTS)
    assert table["known"].tolist() == answer.known.tolist() == [1, 1, 0]
    assert table["distance"] == pytest.approx(answer.distance, abs=1e-4, nan_ok=True)
    assert table["gradient_y"] == pytest.approx(answer.gradient[:, 1], abs=1e-4)


@pytest.mark.parametrize("form", TABLES)
def test_a_table_of_points_gives_a_table_of_distances(cli, room_map, tmp_path, form):
    (tmp_path / "a.csv").write_bytes(TABLES[form].encode())
    check_table(cli("query", "--map", room_map, "--points", tmp_path / "a.csv").out, room_map)


def test_points_come_from_standard_input(room_map):
    command = [sys.executable, "-m", "shift_edge", "query", "--map", room_map, "--points", "-"]
    check_table(subprocess.run(command, input=TABLES["plain"], capture_output=True, text=True).stdout, room_map)


@pytest.mark.slow
def test_the_service_answers_more_points_than_one_request_holds(cli, empty_service, tmp_path):
    np.savetxt(tmp_path / "a", np.arange(75_000).reshape(-1, 3) / 1000)
    words = "query", "--address", empty_service.address, "--points", tmp_path / "a", "--unknown", "blocked", "--json"
    found = cli(*words).json
    assert (len(found["distance"]), found["points"][-1][2], found["age_s"]) == (25_000, 74.999, None)
    assert max(found["distance"]) <= 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1 2 3 4\n", "line 1: it has 4 numbers"), ("1 2 3\n1 2 z\n", "line 2"), ("x [ft],y,z\n1,2,3\n", "'ft'")],
)
def test_an_unclear_table_is_refused(cli, room_map, tmp_path, text, cause):
    (tmp_path / "a").write_text(text)
    assert cause in cli("query", "--map", room_map, "--points", tmp_path / "a", code=2).err
