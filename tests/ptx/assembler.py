"""Translates the text of a kernel into a table of instructions, and refuses what it does not know.

Every operand becomes a register. So do literals and the kernel's parameters, whose registers are
filled before the kernel starts.
"""

import re
from typing import NamedTuple

import numpy as np

from . import instructions as ins
from .instructions import PtxFault

_TYPES = {
    **{f"{letter}{bits}": (ins.UNSIGNED, bits) for letter in "bu" for bits in (8, 16, 32, 64)},
    **{f"s{bits}": (ins.SIGNED, bits) for bits in (8, 16, 32, 64)},
    **{f"f{bits}": (ins.FLOAT, bits) for bits in (16, 32, 64)},
    "bf16": (ins.BFLOAT, 16),
    "tf32": (ins.TF32, 32),
    "pred": (ins.UNSIGNED, 1),
}
_TYPE, _INTEGER, _REAL = (
    f"(?P<type>{'|'.join(_TYPES)})",
    r"(?P<type>[bus]\d+|pred)",
    r"(?P<type>f\d\d)",
)
_FLUSH, _VECTOR = r"(?P<ftz>\.ftz)?", r"(?:\.v[24])?"
_ORDERED = {"lt": ins.LESS, "eq": ins.EQUAL, "gt": ins.GREATER}
_ORDERED |= {
    "le": ins.LESS | ins.EQUAL,
    "ge": ins.GREATER | ins.EQUAL,
    "ne": ins.LESS | ins.GREATER,
}
_COMPARISONS = {**_ORDERED, **{f"{name}u": bits | ins.UNORDERED for name, bits in _ORDERED.items()}}
_COMPARISONS |= {"nan": ins.UNORDERED, "num": ins.LESS | ins.EQUAL | ins.GREATER}
# The value of MODE for each text that a pattern's group `mode` can match.
_MODES = {
    **_COMPARISONS,
    "rni": ins.NEAREST,
    "rzi": ins.TOWARDS_ZERO,
    "rmi": ins.DOWN,
    "rpi": ins.UP,
    "bfly": ins.BUTTERFLY,
    "up": ins.FROM_BELOW,
    "idx": ins.FROM_LANE,
    "add": ins.ADD,
    "min": ins.LEAST,
    "max": ins.GREATEST,
    "or": ins.OR,
    "and": ins.AND,
    "global": ins.GLOBAL,
    "shared": ins.SHARED,
    **dict.fromkeys(("wide", "trans", "approx"), 1),
}
# Every opcode that the executor knows, with all its modifiers.
_OPCODES = [
    (rf"(?:mov|ld\.param)\.{_TYPE}", ins.MOVE),
    (rf"add(?:\.rn)?{_FLUSH}\.{_TYPE}", ins.ADD),
    (rf"sub(?:\.rn)?{_FLUSH}\.{_TYPE}", ins.SUBTRACT),
    (rf"mul(?:\.rn)?{_FLUSH}\.{_REAL}", ins.MULTIPLY),
    (rf"(?:mul|mad)\.(?:lo|(?P<mode>wide))\.{_INTEGER}", ins.MULTIPLY_ADD),
    (r"mul\.hi\.(?P<type>[us](?:16|32))", ins.HIGH_PRODUCT),
    (rf"fma\.rn{_FLUSH}\.{_REAL}", ins.MULTIPLY_ADD),
    (rf"div(?:\.rn|\.full|\.approx)?{_FLUSH}\.{_TYPE}", ins.DIVIDE),
    (rf"rem\.{_INTEGER}", ins.REMAINDER),
    (rf"neg{_FLUSH}\.{_TYPE}", ins.NEGATE),
    (rf"abs{_FLUSH}\.{_TYPE}", ins.ABSOLUTE),
    (rf"min{_FLUSH}\.{_TYPE}", ins.LEAST),
    (rf"max{_FLUSH}\.{_TYPE}", ins.GREATEST),
    (rf"and\.{_INTEGER}", ins.AND),
    (rf"or\.{_INTEGER}", ins.OR),
    (rf"xor\.{_INTEGER}", ins.XOR),
    (rf"not\.{_INTEGER}", ins.NOT),
    (rf"shl\.{_INTEGER}", ins.SHIFT_LEFT),
    (rf"shr\.{_INTEGER}", ins.SHIFT_RIGHT),
    (rf"bfe\.{_INTEGER}", ins.EXTRACT),
    (r"prmt\.(?P<type>b32)", ins.PERMUTE),
    (rf"popc\.{_INTEGER}", ins.COUNT_BITS),
    (rf"sqrt\.(?:rn|approx){_FLUSH}\.{_REAL}", ins.ROOT),
    (rf"rcp\.(?:rn|(?P<mode>approx)){_FLUSH}\.{_REAL}", ins.RECIPROCAL),
    (rf"ex2\.approx{_FLUSH}\.(?P<type>f32)", ins.EXP2),
    (rf"lg2\.approx{_FLUSH}\.(?P<type>f32)", ins.LOG2),
    (rf"setp\.(?P<mode>{'|'.join(_COMPARISONS)}){_FLUSH}\.{_TYPE}", ins.COMPARE),
    (rf"selp\.{_TYPE}", ins.SELECT),
    (
        rf"cvt(?:\.rn|\.(?P<mode>r[nzmp]i))?{_FLUSH}\.(?P<result>b?f\d\d|[us]\d+)\.{_TYPE}",
        ins.CONVERT,
    ),
    (rf"ld\.(?P<mode>global|shared)(?:::cta)?{_VECTOR}\.{_TYPE}", ins.LOAD),
    (rf"st\.(?P<mode>global|shared)(?:::cta)?{_VECTOR}\.{_TYPE}", ins.STORE),
    (rf"atom\.global\.gpu\.relaxed\.(?P<mode>add|min|max|or)\.{_INTEGER}", ins.ATOMIC),
    (r"cp\.async\.c[ag]\.shared\.global", ins.COPY),
    (r"cp\.async\.commit_group", ins.COMMIT_COPIES),
    (r"cp\.async\.wait_group", ins.AWAIT_COPIES),
    (r"bra(?:\.uni)?|ret", ins.BRANCH),
    (r"brx\.idx", ins.INDEXED_BRANCH),
    (r"bar(?:rier)?\.sync", ins.BARRIER),
    (r"bar\.warp\.sync", ins.WARP_BARRIER),
    (r"shfl\.sync\.(?P<mode>bfly|up|idx)\.(?P<type>b32)", ins.SHUFFLE),
    (r"redux\.sync\.(?P<mode>add|min|max|or|and)\.(?P<type>[bus]32)", ins.REDUCE),
    (r"ldmatrix\.sync\.aligned\.m8n8\.x[124](?:\.(?P<mode>trans))?\.shared\.b16", ins.LOAD_MATRIX),
    (
        r"mma\.sync\.aligned\.m(?:8|16)n8k\d+\.row\.col\.f64\.(?P<type>f64)\.f64\.f64",
        ins.MATRIX_PRODUCT,
    ),
    (
        r"mma\.sync\.aligned\.m16n8k\d+\.row\.col\.f32\.(?P<type>b?f16|tf32)\.\1\.f32",
        ins.MATRIX_PRODUCT,
    ),
    (
        r"mma\.sync\.aligned\.m16n8k32\.row\.col\.satfinite\.s32\.(?P<type>s8)\.s8\.s32",
        ins.MATRIX_PRODUCT,
    ),
]
_LITERAL = re.compile(r"-?(?:0x[0-9a-fA-F]+|\d+)U?|0[fd][0-9a-fA-F]+")
_REGISTER = re.compile(r"%(?:p|rs?|rd|fd?|h|temp)\d*|%tid\.x|%ctaid\.x|%laneid|\w+_param_\d+|_|tmp")
_IGNORED_DIRECTIVES = ".reg", ".pragma"
_UNKNOWN_VALUE = 0x5A5A5A5A5A5A5A5A  # what a register holds before it is written


class Kernel(NamedTuple):
    """An assembled kernel."""

    name: str
    code: np.ndarray  # (instructions, FIELDS)
    registers: dict[str, int]  # each operand's register
    values: np.ndarray  # each register's first value
    sources: list[str]  # for each instruction, its text and the line of Python that it came from


def assemble(ptx):
    """Return the `Kernel` for a module with one entry point."""
    name = re.search(r"\.entry (\w+)", ptx)[1]
    statements, labels, tables = _statements(ptx)
    registers = {"%tid.x": 0, "%ctaid.x": 1, "%laneid": 2}
    code = np.zeros((len(statements), ins.FIELDS), np.int64)
    sources = [f"`{text}` in {name}, from {place}" for text, place in statements]
    for row, (text, _), source in zip(code, statements, sources):
        try:
            _encode(row, text, registers, labels | {None: len(code)}, tables)
        except PtxFault as fault:
            raise PtxFault(f"{fault}: {source}") from None
    values = np.array([_first_value(operand) for operand in registers], np.uint64).view(np.int64)
    return Kernel(name, code, registers, values, sources)


def _statements(ptx):
    """Return the instructions with their places in Python, the labels, and the branch tables."""
    files = {
        number: path.rpartition("/")[2]
        for number, path in re.findall(r'\.file\s+(\d+) "(.*?)"', ptx)
    }
    body = ptx[ptx.index("\n{", ptx.index(".entry")) + 2 : ptx.index("$L__func_end")]
    # Every statement is made to end with a semicolon. Braces around a scope are dropped.
    body = re.sub(
        r"(\.loc\s+\d+ \d+).*|//.*", lambda found: f"{found[1]};" if found[1] else "", body
    )
    body = re.sub(r"(\$\w+:)(?!\s*\.branchtargets)", r"\1;", body)
    statements, labels, tables, place = [], {}, {}, "?"
    for text in (" ".join(piece.lstrip("{} \t\n").split()) for piece in body.split(";")):
        if text.endswith(":"):
            labels[text[:-1]] = len(statements)
        elif ".branchtargets" in text:
            table, *targets = re.findall(r"\$\w+", text)
            tables[table] = targets
        elif text.startswith(".loc "):
            _, file, line = text.split()
            place = f"{files[file]}:{line}"
        elif text and not text.startswith(_IGNORED_DIRECTIVES):
            statements.append((text, place))
    return statements, labels, tables


def _encode(row, text, registers, labels, tables):
    """Fill one row of the table. New operands are added to `registers`."""

    def register(operand):
        if not (
            _LITERAL.fullmatch(operand) or _REGISTER.fullmatch(operand) or operand == "global_smem"
        ):
            raise PtxFault(f"The operand {operand} is unknown")
        return registers.setdefault(operand, len(registers))

    negation, guard, opcode, rest = re.fullmatch(r"(?:@(!?)(\S+) )?(\S+) ?(.*)", text).groups()
    row[ins.GUARD], row[ins.GUARD_VALUE] = register(guard) if guard else -1, not negation
    _decode_opcode(row, opcode)
    groups = re.findall(r"\{.*?\}|[^,]+", rest.replace(" ", ""))
    if row[ins.OPERATION] == ins.BRANCH:
        row[ins.OPERANDS] = labels[groups[0] if groups else None]
        return
    if row[ins.OPERATION] == ins.INDEXED_BRANCH:
        operands = [register(groups[0]), *(labels[target] for target in tables[groups[1]])]
        row[ins.COUNT] = len(operands) - 1
    else:
        operands = [register(operand) for operand in _flattened(row, groups)]
    if len(operands) > ins.FIELDS - ins.OPERANDS:
        raise PtxFault("There are too many operands")
    row[ins.OPERANDS :] = register("0")  # so that `mul` is `mad` with an addend of 0
    row[ins.OPERANDS : ins.OPERANDS + len(operands)] = operands


def _decode_opcode(row, opcode):
    for pattern, operation in _OPCODES:
        if found := re.fullmatch(pattern, opcode):
            parts = found.groupdict()
            if not {parts.get("type", "b32"), parts.get("result", "b32")} <= _TYPES.keys():
                break
            row[ins.OPERATION], row[ins.MODE] = operation, _MODES.get(parts.get("mode"), 0)
            row[ins.KIND], row[ins.BITS] = _TYPES[parts.get("type", "b32")]
            row[ins.RESULT_KIND], row[ins.RESULT_BITS] = _TYPES[parts.get("result", "b32")]
            row[ins.FLUSHES] = bool(parts.get("ftz"))
            return
    raise PtxFault(f"The opcode {opcode} is unknown")


def _flattened(row, groups):
    """Return the operands one by one. Lengths of vectors and offsets of addresses go to `row`."""
    operands, lengths, offsets = [], [], []
    for group in groups:
        if group.startswith("["):
            group, _, offset = group.strip("[]").partition("+")
            offsets.append(int(offset or "0", 0))
        operands += group.strip("{}").split(",")
        lengths.append(group.count(",") + 1)
    row[ins.OFFSET : ins.OFFSET + len(offsets)], row[ins.COUNT] = offsets, max(lengths, default=0)
    if row[ins.OPERATION] == ins.MOVE and row[ins.COUNT] > 1:
        row[ins.OPERATION] = ins.UNPACK if lengths[0] > 1 else ins.PACK
    elif row[ins.OPERATION] == ins.MATRIX_PRODUCT:  # the registers of the sums, and those of B
        row[ins.COUNT], row[ins.MODE] = lengths[0], lengths[2]
    elif row[ins.OPERATION] == ins.COPY and len(operands) == 3:  # all bytes come from the source
        operands.append(operands[2])
    elif row[ins.OPERATION] == ins.COMPARE and len(operands) != 3:
        raise PtxFault("A comparison with a further predicate is unknown")
    return operands


def _first_value(operand):
    if operand.startswith(("0f", "0d")):  # the bits of a floating-point number
        return int(operand[2:], 16)
    if _LITERAL.fullmatch(operand):
        return int(operand.rstrip("U"), 0) % 2**64
    return 0 if operand == "global_smem" else _UNKNOWN_VALUE
