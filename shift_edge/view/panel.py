"""The page's text: the banner, the service's state, the answers and the legend. All names in it are escaped."""

import html
import math
import time
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import viser

from .._util.text import printable
from ..wire.protocol import Body
from .slice_layer import COLORS, UNSEEN_COLOR
from .sources import State
from .surface_layer import THIN_COLOR
from .vehicle_layer import SECTOR_COLOR, TRACK_COLOR

_TONES = {"": "inherit", "good": "#69db7c", "warning": "#ffd43b", "bad": "#ff8787"}
_HEARTBEAT_S, _SILENCE_S = 1.0, 4
_RATE_WINDOW_S = 2.0
_BANNER = (
    "position:fixed;left:0;right:0;top:0;z-index:9999;padding:.45em;text-align:center;pointer-events:none;"
    "font:bold 17px sans-serif;color:#fff;background:#c92a2a"
)


class Finding(NamedTuple):
    text: str
    tone: str = ""


class Text:
    """A piece of the panel, which is sent only when it changes."""

    def __init__(self, gui: viser.GuiApi) -> None:
        self._handle = gui.add_html("")

    def set(self, markup: str) -> None:
        if markup != self._handle.content:
            self._handle.content = markup

    def set_rows(self, rows: Iterable[tuple[str, Finding]]) -> None:
        cells = "".join(
            f'<span style="opacity:.65">{escaped(name)}</span>'
            f'<span style="color:{_TONES[found.tone]}">{escaped(found.text)}</span>'
            for name, found in rows
        )
        layout = "display:grid;grid-template-columns:5.2em minmax(0,1fr);gap:.15em .5em;overflow-wrap:anywhere"
        self.set(f'<div style="{layout};font-size:13px;padding:.3em .8em">{cells}</div>')


class Banner:
    """Covers the top of the page, and turns the map grey, when what it shows is not of now.

    It is all CSS, so it shows with the panel closed. An animation that each heartbeat starts anew makes it show
    when the viewer itself has died, or the network has.
    """

    def __init__(self, gui: viser.GuiApi) -> None:
        self._text, self._last, self._beats, self._last_beat = Text(gui), "", 0, -math.inf

    def show(self, alarm: str, is_live: bool) -> None:
        if alarm == self._last and time.monotonic() < self._last_beat + _HEARTBEAT_S:
            return
        self._last, self._beats, self._last_beat = alarm, self._beats + 1, time.monotonic()
        if alarm:
            rules = f"body::after{{content:{_css_text(alarm)};{_BANNER}}}canvas{{filter:grayscale(1) brightness(.7)}}"
        elif is_live:
            beat, wait = f"beat{self._beats % 2}", f"0s {_SILENCE_S}s forwards"
            silent = _css_text("NOT LIVE: this page has lost the viewer")
            rules = (
                f"body::after{{content:{silent};{_BANNER};visibility:hidden;animation:{beat} {wait}}}"
                f"canvas{{animation:{beat}grey {wait}}}@keyframes {beat}{{to{{visibility:visible}}}}"
                f"@keyframes {beat}grey{{to{{filter:grayscale(1) brightness(.7)}}}}"
            )
        else:
            rules = ""
        self._text.set(f"<style>{rules}</style>")


class StatusRows:
    """Turns the service's statuses into the rows of the panel."""

    def __init__(self) -> None:
        self._earlier = deque[Body]()

    def of(self, state: State) -> list[tuple[str, Finding]]:
        status, earlier = state.status, self._earlier
        if earlier and not 0 <= status["uptime_s"] - earlier[-1]["uptime_s"] < _RATE_WINDOW_S:
            earlier.clear()
        earlier.append(status)
        while status["uptime_s"] - earlier[0]["uptime_s"] > _RATE_WINDOW_S:
            earlier.popleft()
        span_s, pool = status["uptime_s"] - earlier[0]["uptime_s"], status["map"]
        age = f"{status['age_s']:,.1f} s old" if math.isfinite(status["age_s"]) else "no frame yet"
        rows = [
            ("State", Finding(status["state"], "good" if status["state"] == "ok" else "bad")),
            ("Field", Finding(f"STALE: {age}", "bad") if state.is_stale else Finding(age, "good")),
        ]
        for name, sensor in status["sensors"].items():
            fused = sensor["frames_fused"] - earlier[0]["sensors"].get(name, sensor)["frames_fused"]
            text = f"{name or 'unnamed'}: {sensor['state']}" + (f", {fused / span_s:.0f} Hz" if span_s else "")
            rows.append(("Sensor", Finding(text, "" if sensor["state"] == "live" else "bad")))
        drops = ", ".join(f"{count:,} {reason}" for reason, count in status["frames_dropped"].items() if count)
        memory = f"{status['rss_mb']:.0f} of {status['max_rss_mb']:g} MiB"
        memory += f"; map {pool['blocks_used'] / pool['blocks_total']:.0%} full"
        rows += [
            (
                "Dropped",
                Finding(drops or "none", "" if status["frames_dropped"] == earlier[0]["frames_dropped"] else "warning"),
            ),
            (
                "Memory",
                Finding(memory + (f", {pool['blocks_evicted']:,} blocks evicted" if pool["blocks_evicted"] else "")),
            ),
            ("CPU", Finding(f"{status['cpu_percent']:.0f}% of a core")),
            ("Autopilot", _autopilot(status["autopilot"])),
        ]
        return rows + [("Warning", Finding(warning, "warning")) for warning in status["warnings"]]


def _autopilot(link: Body | None) -> Finding:
    if not link:
        return Finding("no link; the sectors are those it would get")
    if link["state"] != "connected":
        return Finding(f"not found on {link['port']}", "bad")
    text = f"{link['kind']}, {'armed' if link['armed'] else 'disarmed'}, poses at {link['pose_rate_hz']:.0f} Hz"
    withheld = link["obstacles_withheld"]
    return (
        Finding(f"{text}; gets no sectors: {withheld}", "bad") if withheld else Finding(f"{text}; gets sectors", "good")
    )


def legend(max_distance: float) -> str:
    ramp = ",".join(f"rgb{color}" for color in COLORS)
    ticks = "".join(
        f"<span>{max_distance * share:.3g}{' m' * (share == 1)}</span>" for share in (0, 0.25, 0.5, 0.75, 1)
    )
    hatching = f"repeating-linear-gradient(135deg,rgb{UNSEEN_COLOR} 0 1px,transparent 1px 4px)"
    marks = {"unseen": hatching, "thin obstacle": f"rgb{THIN_COLOR}"}
    marks |= {"track": f"rgb{TRACK_COLOR}", "obstacle sector": f"rgb{SECTOR_COLOR}"}
    swatch = "display:inline-block;width:.9em;height:.9em;margin-right:.25em;vertical-align:-.1em"
    keys = "".join(f'<span><i style="{swatch};background:{fill}"></i>{name}</span>' for name, fill in marks.items())
    spread = "display:flex;flex-wrap:wrap;justify-content:space-between;gap:0 .4em"
    return (
        '<div style="font-size:12px;padding:.3em .8em .6em">Distance to the nearest surface'
        f'<div style="height:.8em;background:linear-gradient(90deg,{ramp})"></div>'
        f'<div style="{spread}">{ticks}</div><div style="{spread};margin-top:.3em">{keys}</div></div>'
    )


def escaped(text: str) -> str:
    return html.escape(printable(text))


def _css_text(text: str) -> str:
    return (
        '"'
        + "".join(
            each if each.isascii() and (each.isalnum() or each in " ,.:") else f"\\{ord(each):06x}" for each in text
        )
        + '"'
    )
