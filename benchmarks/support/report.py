"""A benchmark's figures, each beside its target."""

import json
import platform
import sys

import psutil


class Report:
    def __init__(self):
        self.figures = []
        load = psutil.getloadavg()[0]
        print(f"{platform.machine()}, {psutil.cpu_count()} cores, Python {platform.python_version()}, load {load:.1f}")

    def section(self, title):
        self._title = title
        print(f"\n{title}", flush=True)

    def add(self, name, value, unit="", *, under=None, at_most=None, at_least=None):
        """Records and prints a figure, with its target if it has one. NaN misses any target."""
        met, target = None, ""
        if under is not None:
            met, target = value < under, f"under {under:g}"
        elif at_most is not None:
            met, target = value <= at_most, f"at most {at_most:g}"
        elif at_least is not None:
            met, target = value >= at_least, f"at least {at_least:g}"
        figure = {"section": self._title, "name": name, "value": float(value), "unit": unit}
        self.figures.append({**figure, "target": target, "met": None if met is None else bool(met)})
        shown = f"{value:d}" if isinstance(value, int) else f"{value:.3f}"
        verdict = "" if met is None else f"{target:<14} {'met' if met else 'MISSED'}"
        print(f"  {name:<48} {shown:>9} {unit:<4} {verdict}".rstrip(), flush=True)

    def finish(self, json_path):
        """Writes the JSON if a path is given, and exits: with 1 if a target was missed, and otherwise with 0."""
        if json_path:
            json_path.write_text(json.dumps(self.figures, indent=1))
        verdicts = [figure["met"] for figure in self.figures if figure["met"] is not None]
        print(f"\n{sum(verdicts)} of {len(verdicts)} targets met")
        sys.exit(0 if all(verdicts) else 1)
