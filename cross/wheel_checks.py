"""Checks what an aarch64 binary needs from a board: libraries, glibc version and instruction set."""

import re
import subprocess
from pathlib import Path

_TOOLS = "aarch64-linux-gnu-"
_GLIBC_ITSELF = {"libc.so.6", "libm.so.6", "libpthread.so.0", "ld-linux-aarch64.so.1"}
_HINT_MASK, _HINT = 0xFFFFF01F, 0xD503201F  # BTI and pointer signing are hints, which older cores skip


def faults_of_binary(binary: Path, newest_glibc: int) -> list[str]:
    faults = []
    headers = _objdump("-p", binary)
    if libraries := set(re.findall(r"NEEDED\s+(\S+)", headers)) - _GLIBC_ITSELF:
        faults.append(f"it needs {', '.join(sorted(libraries))}")
    for minor, symbol in re.findall(r"GLIBC_2\.(\d+)\)?\s+(\S+)", _objdump("-T", binary)):
        if int(minor) > newest_glibc:
            faults.append(f"{symbol} needs glibc 2.{minor}, and 2.{newest_glibc} is the limit")
    if later := _beyond_armv8_0(binary):
        faults.append(f"it has instructions beyond ARMv8.0: {', '.join(later)}")
    if b"neon\0" not in binary.read_bytes():  # as shift_simd_name() gives it
        faults.append("it lacks the NEON path")
    return faults


def _objdump(option: str, binary: Path) -> str:
    return subprocess.check_output([f"{_TOOLS}objdump", option, binary], text=True)


def _beyond_armv8_0(binary: Path) -> list[str]:
    """The instructions that an ARMv8.0 assembler refuses when it reassembles the binary."""
    listing = re.findall(r"^\s*[0-9a-f]+:\t([0-9a-f]{8}) \t(.+)$", _objdump("-d", binary), re.MULTILINE)
    instructions = {
        re.sub(r"[0-9a-f]+ <.*>", ".", text.partition("//")[0])  # replace each address with the current one
        for code, text in listing
        if int(code, 16) & _HINT_MASK != _HINT
    }
    lines = sorted(line for line in instructions if not line.startswith("."))
    assemble = [f"{_TOOLS}as", "-march=armv8-a", "-o", f"{binary}.reassembled"]
    done = subprocess.run(assemble, input="\n".join(lines) + "\n", capture_output=True, text=True)
    refused = {lines[int(number) - 1].split()[0] for number in re.findall(r":(\d+): Error", done.stderr)}
    if not lines or (done.returncode and not refused):
        raise RuntimeError(f"cannot check the instructions of {binary}: {done.stderr}")
    return sorted(refused)
