"""The figures that bear on the paper's claims, as the Markdown tables of docs/paper.md: a column for each recording."""

import math


class Studies:
    """One recording's results. A figure that is not known is NaN."""

    def __init__(self, result):
        self.studies = with_nans(result["studies"])
        self.facts = result
        self.method = {row["method"]: row for row in self.studies["frames"]}
        self.step = {row["step"]: row for row in self.studies["ablation"]}

    def swept(self, method):
        return [row for row in self.studies["sweep"] if row["method"] == method]

    def varied(self, setting):
        return [row for row in self.studies["sensitivity"] if row["setting"] == setting]


def with_nans(value):
    if isinstance(value, dict):
        return {key: with_nans(item) for key, item in value.items()}
    return [with_nans(item) for item in value] if isinstance(value, list) else math.nan if value is None else value


def ratio(numerator, denominator):
    """A quotient, or NaN if the divisor is 0."""
    return numerator / denominator if denominator else math.nan


def joined(values, form=".2f"):
    return " / ".join(format(value, form) for value in values)


def ends(rows, part):
    """The speedups at the finest and the coarsest voxel size."""
    return f"{rows[0]['speedup'][part]:.1f} to {rows[-1]['speedup'][part]:.1f}"


def quickest(s):
    """At how many voxel sizes shift's TSDF is faster than both baselines."""
    rows = zip(s.swept("shift"), s.swept("voxfield"), s.swept("projective"), strict=True)
    wins = [shift["ms"]["tsdf"] < min(other["ms"]["tsdf"] for other in others) for shift, *others in rows]
    return f"{sum(wins)} of {len(wins)}"


def methods(figure, form=".2f", names=("voxfield", "shift", "flight")):
    return lambda s: joined((figure(s.method[name]) for name in names), form)


def metric(key, form=".1f"):
    return methods(lambda row: row[key], form)


def compression(key):
    return methods(lambda row: row["compression"][key], ".1f", ("shift", "flight"))


def steps(figure, form=".2f"):
    return lambda s: joined((figure(row, s.step["baseline"]) for row in list(s.step.values())[1:]), form)


def sensitivity(setting, figure):
    def cell(s):
        rows = s.varied(setting)
        default = next(row for row in rows if row["default"])
        return joined((100 * ratio(figure(row), figure(default)) for row in rows), ".0f")

    return cell


def total_ms(row):
    return row["ms"]["total"]


def tsdf_rmse(row):
    return row["tsdf_rmse_cm"]


def deviation(row):
    return row["spread_ms"]["tsdf"]["std"]


TABLES = {
    "Speed, as times the speed of voxfield": {
        "Frames; voxel, cm": lambda s: f"{s.facts['frames']}; {100 * s.facts['voxel_size']:g}",
        "voxfield total, ms per frame": lambda s: f"{total_ms(s.method['voxfield']):.1f}",
        "shift, TSDF": lambda s: f"{s.method['shift']['speedup']['tsdf']:.1f}",
        "shift, TSDF, finest to coarsest voxel": lambda s: ends(s.swept("shift"), "tsdf"),
        "Voxel sizes where shift's TSDF beats both baselines": quickest,
        "shift, in all": lambda s: f"{s.method['shift']['speedup']['total']:.1f}",
        "shift, one ESDF update": lambda s: (
            f"{ratio(s.method['voxfield']['esdf_refresh_ms'], s.method['shift']['esdf_refresh_ms']):.1f}"
        ),
        "flight, TSDF / in all": lambda s: joined(s.method["flight"]["speedup"].values(), ".1f"),
    },
    "Accuracy and memory: voxfield / shift / flight": {
        "TSDF RMSE, cm": metric("tsdf_rmse_cm"),
        "The same, projective": lambda s: f"{tsdf_rmse(s.method['projective']):.1f}",
        "Mesh to ground truth, cm": metric("mesh_to_gt_cm", ".2f"),
        "Chamfer-L1, cm": metric("chamfer_l1_cm"),
        "Coverage, %": metric("coverage_pct"),
        "ESDF RMSE, cm": metric("esdf_rmse_cm"),
        "Overstated, %": metric("overstated_pct"),
        "Coverage at the finest voxel, %": lambda s: joined(
            (s.swept(name)[0]["coverage_pct"] for name in ("voxfield", "shift", "flight")), ".1f"
        ),
        "Map, MiB": metric("map_mb"),
    },
    "Labels and rays": {
        "shift: flat / edge / curved, %": lambda s: joined(
            (100 * share for share in s.method["shift"]["labels"].values()), ".0f"
        ),
        "Returns a ray: shift / flight": compression("returns_to_rays"),
        "Times fewer rays cast: shift / flight": compression("rays_cast"),
        "Times fewer voxel updates: shift / flight": compression("voxel_updates"),
        "Standard deviation of TSDF time, ms: voxfield / shift": methods(deviation, ".1f", ("voxfield", "shift")),
    },
    "Ablation: with the classifier / with super-rays / without skipping": {
        "TSDF, times the baseline's speed": steps(lambda row, _: row["speedup"]["tsdf"], ".1f"),
        "In all, times the baseline's speed": steps(lambda row, _: row["speedup"]["total"], ".1f"),
        "TSDF RMSE, % of the baseline's": steps(lambda row, base: 100 * ratio(tsdf_rmse(row), tsdf_rmse(base)), ".0f"),
    },
    "Sensitivity, in % of the default's": {
        f"{title}: {name}": sensitivity(setting, figure)
        for setting, title in (
            ("skip_tolerance", "Skip 0 / 1 / 3 cm"),
            ("cell_size", "Cell 8 / 12 / 16"),
            ("freeze_weight", "Freeze 5 / 8"),
        )
        for name, figure in (("time", total_ms), ("TSDF RMSE", tsdf_rmse))
    },
}


def claim_tables(results):
    """Formats the Markdown tables. `results` has the JSON of `shift-edge bench --study all` by recording."""
    names = sorted(results, key=lambda name: "lidar" in results[name])
    studies = [Studies(results[name]) for name in names]
    lines = []
    for title, rows in TABLES.items():
        cells = [[title, *(name.replace("|", "\\|") for name in names)]]
        cells += [[label, *map(cell, studies)] for label, cell in rows.items()]
        heading, *body = (f"| {' | '.join(row)} |" for row in cells)
        lines += [heading, "|---" * len(cells[0]) + "|", *body, ""]
    return "\n".join(lines)
