"""The classic BPF programs that libpcap makes of filters."""

from typing import NamedTuple

from sketchmon.config.filters import (
    INSTRUCTION,
    NEVER_MATCHES,
    InapplicableFilterError,
    check_filter,
    compile_packed,
    interpreter_address,
)

__all__ = [
    "RETURN",
    "InapplicableFilterError",
    "Instruction",
    "Program",
    "check_filter",
    "compile_filter",
    "interpreter_address",
    "pack",
]

RETURN = 0x06


class Instruction(NamedTuple):
    code: int
    k: int = 0
    if_true: int = 0
    if_false: int = 0


Program = list[Instruction]


def compile_filter(expression: str, link_type: int, *, for_kernel: bool = False) -> Program:
    """The program for frames as they are on the wire. Only the kernel's may ask for a frame's direction."""
    try:
        packed = compile_packed(expression, link_type, for_kernel=for_kernel)
    except InapplicableFilterError as error:
        if str(error) == NEVER_MATCHES:  # such as `arp` on raw IP
            return [Instruction(RETURN, 0)]
        raise
    return [Instruction(code, k, if_true, if_false) for code, if_true, if_false, k in INSTRUCTION.iter_unpack(packed)]


def pack(program: Program) -> bytes:
    """The layout that libpcap and the kernel share."""
    return b"".join(INSTRUCTION.pack(code, if_true, if_false, k) for code, k, if_true, if_false in program)
