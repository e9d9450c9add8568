"""Describes a map's size and its memory budget."""

from ...mapper import Mapper

_MIB = 1 << 20


def memory_line(mapper: Mapper) -> str:
    """Describes how much of the block pool a map uses."""
    stats = mapper.stats()
    used, total = stats["blocks_used"], stats["blocks_total"]
    return f"{used:,} of {total:,} blocks ({used / total:.0%}) in {stats['memory_bytes'] / _MIB:g} MiB"


def budget_warnings(mapper: Mapper) -> list[str]:
    """Returns warnings if the memory budget made the map evict or refuse blocks."""
    stats = mapper.stats()
    remedy = f"raise map.memory_mb (now {mapper.config['map.memory_mb']:g}) or map.voxel_size"
    warnings = []
    if stats["blocks_evicted"]:
        warnings.append(
            f"the budget ran out and {stats['blocks_evicted']:,} blocks were evicted, so space far from the last "
            f"pose is missing; to keep it all, {remedy}"
        )
    if stats["blocks_refused"]:
        warnings.append(
            f"the budget could not hold all that single frames saw, so their far parts are missing; {remedy}"
        )
    return warnings
