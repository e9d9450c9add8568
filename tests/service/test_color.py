import numpy as np
import pytest

from shift_edge import Camera, Client, Mapper, ShiftError

CAMERA = Camera(64, 48, 60.0, 60.0, 31.5, 23.5)
DEPTH = np.full((48, 64), 2030, np.uint16)
LEFT, RIGHT = (250, 10, 20), (30, 40, 240)
IMAGE = np.repeat(np.array([[LEFT, RIGHT]] * 48, np.uint8), 32, axis=1)


@pytest.mark.parametrize("call", ["send_depth", "integrate_depth"])
def test_colour_goes_from_a_client_into_the_saved_map(serve, call):
    service = serve({"map.color": True})
    with Client(str(service.address), 20) as client:
        getattr(client, call)(DEPTH, np.eye(4), CAMERA, color=IMAGE)
        service.settle(1)
        with pytest.raises(ShiftError, match="registered"):
            getattr(client, call)(DEPTH, np.eye(4), CAMERA, color=IMAGE[1:])
        saved = Mapper.load(client.save("painted")["path"])
    assert saved.colors([(-0.5, 0, 2.03), (0.5, 0, 2.03)]).tolist() == [[*LEFT, 255], [*RIGHT, 255]]


@pytest.mark.parametrize("on", [True, False])
def test_a_bad_image_is_refused_only_by_a_service_that_uses_it(serve, wire, on):
    service = serve({"map.color": on})
    replies = [service.ask(wire.wall(color=color)) for color in (b"short", "text", None)]
    assert [reply.get("error") for reply in replies] == (["bad_size", "bad_field", None] if on else [None] * 3)
