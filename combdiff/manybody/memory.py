"""Refuses a problem that will not fit, before anything large is allocated."""

import os
import re
from math import inf, isnan, nan
from pathlib import Path

from combdiff.errors import CombdiffError

# Asking the system costs more than a problem of fewer bytes than this.
_SURELY_FITS = 1 << 26


def check_fits(needed: float, what: str) -> None:
    """Raises an error if so many more bytes are not to be had."""
    if needed > _SURELY_FITS and needed > (free := available_bytes()):
        raise CombdiffError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free; "
            "freeze some orbitals or take a smaller basis"
        )


def available_bytes() -> float:
    """The least of the free memory and of what the limits on the container and on the process leave."""
    in_use = {name: 1024 * _number("/proc/self/status", f"{name}:") for name in ("VmData", "VmSize")}
    bounds = [
        1024 * _number("/proc/meminfo", "MemAvailable:"),
        _number("/sys/fs/cgroup/memory.max", "") - _number("/sys/fs/cgroup/memory.stat", "anon"),
        _number("/proc/self/limits", "Max data size") - in_use["VmData"],
        _number("/proc/self/limits", "Max address space") - in_use["VmSize"],
    ]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((bound for bound in bounds if not isnan(bound)), default=inf)


def _number(path: str, start: str) -> float:
    """The number after the start of a line in one of Linux's reports, or NaN if there is none."""
    try:
        found = re.search(rf"^{start}\s*([0-9]+)", Path(path).read_text(encoding="ascii"), re.MULTILINE)
    except (OSError, UnicodeError):
        return nan
    return float(found[1]) if found else nan
