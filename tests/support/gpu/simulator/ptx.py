"""The engine that executes NVRTC's PTX: turn one kernel of it into C++ for `warps.hpp`.

This file has the declarations and the flow of control, and `instructions.py` the arithmetic.
"""

import re
from dataclasses import dataclass, field

from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tests.support.gpu.simulator.instructions import Instruction, Operands, c_type, size_of

FLAGS = "-w", "-O1", "-fwrapv", "-fno-strict-aliasing"

_PARAMETER = re.compile(
    r"\.param (?:\.align (\d+) )?\.(\w+) (?:\.ptr.*? )??(\w+)(?:\[(\d+)\])?\s*(?:,|$)"
)
_VARIABLE = re.compile(
    r"\.(shared|local|global|const) \.align \d+ \.(\w+) ([\w$]+)(\[\d*\])?(?: = \{(.*?)\})?;"
)
_STATEMENT = re.compile(r"(?:@(!?[%\w]+)\s+)?([\w.:]+)\s*(.*);", re.DOTALL)
_UNCOUNTED = "mov", "ld.param", "cvta"  # ptxas folds nearly all of these away
_DYNAMIC_SHARED_BYTES = 48 * 1024


@dataclass
class _BasicBlock:
    """In its code, @name@ stands for the place of the block with that label or index."""

    code: list = field(default_factory=list)
    instructions: int = 0
    successors: list = field(default_factory=list)

    def jump(self, target, condition="", waits=False):
        self.code.append(f"{condition}return {'WAITS+' * waits}@{target}@;")
        self.successors.append(str(target))


def parameter_sizes(ptx, name):
    """The bytes of each of a kernel's parameters."""
    return _declare_parameters(_entry(ptx, name)[0], Operands())[1]


def translate(ptx, name):
    """C++ that defines `kernel`."""
    ptx = re.sub(r"//.*|\.pragma .*|\.loc\s.*", "", ptx)
    head, directives, body = _entry(ptx, name)
    operands = Operands()
    offsets, sizes = _declare_parameters(head, operands)
    statics, shared_bytes, local_bytes = _declare_variables(ptx, body, operands)
    blocks, labels = _basic_blocks(body, operands)
    successors = [[labels[name] for name in block.successors] for block in blocks]
    order = _in_order(0, set(range(len(blocks))), successors)
    places = {index: place for place, index in enumerate(order)}
    functions = "\n".join(
        f"static int run{index}(Thread& t, Block& b) {{{''.join(blocks[index].code)}}}"
        for index in order
    )
    functions = re.sub(r"@([\w$]+)@", lambda match: str(places[labels[match[1]]]), functions)
    table = ",".join(f"{{run{index},{blocks[index].instructions}}}" for index in order)
    most_threads = (re.findall(r"\.maxntid (\d+)", directives) or [1024])[0]
    layout = ",".join("{" + ",".join(map(str, row)) + "}" for row in (offsets, sizes))
    return f"""
#define REGISTERS {len(operands.registers) + 1}
#define LOCAL_BYTES {local_bytes}
#define SHARED_BYTES {shared_bytes}
#include "warps.hpp"
{statics}
{functions}
static const BasicBlock code[] = {{{table}}};
static void run(Launch& launch) {{ run_grid(launch, code); }}
Kernel kernel = {{run, {most_threads}, {len(sizes)}, {layout}}};
"""


def _entry(ptx, name):
    return re.search(rf"\.entry {name}\((.*?)\)(.*?)\{{(.*?)\n\}}", ptx, re.DOTALL).groups()


def _declare_parameters(head, operands):
    offsets, sizes, end = [], [], 0
    for alignment, kind, name, length in _PARAMETER.findall(head.strip()):
        end += -end % int(alignment or size_of(kind))
        operands.symbols[name] = f"((u64)b.launch.parameters+{end})"
        offsets.append(end)
        sizes.append(size_of(kind) * int(length or 1))
        end += sizes[-1]
    assert len(sizes) == head.count(".param"), head
    return offsets, sizes


def _declare_variables(ptx, body, operands):
    """Returns the C++ of the constants, and the bytes of shared and of local memory."""
    statics, shared_bytes, local_bytes = [], 0, 16
    for space, kind, name, brackets, values in _VARIABLE.findall(ptx):
        if not re.search(re.escape(name) + r"\b", body):
            continue
        length = int(brackets.strip("[]") or 1)
        if space == "shared":
            shared_bytes += -shared_bytes % 16
            operands.symbols[name] = str(shared_bytes)
            shared_bytes += _DYNAMIC_SHARED_BYTES if brackets == "[]" else size_of(kind) * length
        elif space == "local":
            operands.symbols[name] = "((u64)t.local)"
            local_bytes += size_of(kind) * length
        else:
            own = f"constant{len(statics)}"
            operands.symbols[name] = f"((u64){own})"
            statics.append(f"alignas(16) static {c_type(kind)} {own}[{length}] = {{{values}}};")
    return "\n".join(statics), shared_bytes, local_bytes


def _basic_blocks(body, operands):
    """Also returns the index of each label. A block's index is a label too."""
    blocks, labels = [_BasicBlock()], {}

    def begin_block(falls_through=True, waits=False):
        if falls_through:
            blocks[-1].jump(len(blocks), waits=waits)
        blocks.append(_BasicBlock())

    for statement in re.findall(r"\$\w+:|[@a-z.][^;]*;", body):
        if statement.endswith(":"):
            begin_block()
            labels[statement[:-1]] = len(blocks) - 1
            continue
        if statement.startswith("."):
            continue
        guard, opcode, rest = _STATEMENT.match(statement).groups()
        arguments = [word.strip() for word in re.findall(r"\s*(\{[^}]*\}|[^,]+)", rest)]
        condition = f"if({operands.predicate(guard)})" if guard else ""
        block, instruction = blocks[-1], Instruction(opcode, arguments, operands)
        block.instructions += not opcode.startswith(_UNCOUNTED)
        if opcode.startswith("bra"):
            block.jump(arguments[0], condition)
            begin_block(falls_through=bool(guard))
        elif opcode in ("ret", "exit"):
            block.code.append(f"{condition}return END;")
            begin_block(falls_through=bool(guard))
        elif opcode.startswith("bar"):
            begin_block(waits=not opcode.startswith("bar.warp"))
        elif opcode.startswith(("shfl", "vote")):  # every lane offers before any takes
            for half in instruction.shuffle() if "shfl" in opcode else instruction.vote():
                blocks[-1].code.append(half)
                begin_block()
        else:
            block.code.append(f"{condition}{{{instruction.code()}}}")
    blocks[-1].code.append("return END;")
    return blocks, labels | {str(index): index for index in range(len(blocks))}


def _in_order(head, inside, successors):
    """The blocks that `head` leads to, with each loop together and its exits after it.

    Lanes reconverge by this order. Without the jumps back to `head`, the strongly connected
    components are the loops one level down.
    """
    edges = [(v, w) for v in inside for w in successors[v] if w in inside and w != head]
    if not edges:
        return [head]
    graph = coo_array(([1] * len(edges), tuple(zip(*edges, strict=True))), (len(successors),) * 2)
    component = connected_components(graph, connection="strong")[1].tolist()
    members, exits = {}, {}
    for v in inside:
        members.setdefault(component[v], set()).add(v)
    for v, w in edges:
        exits.setdefault(component[v], []).append(w)
    # A depth-first search finishes a component after all that it leads to.
    finished, seen = [], {component[head]}
    stack = [(head, iter(exits.get(component[head], ())))]
    while stack:
        targets = stack[-1][1]
        target = next((w for w in targets if component[w] not in seen), None)
        if target is None:
            finished.append(stack.pop()[0])
        else:
            seen.add(component[target])
            stack.append((target, iter(exits.get(component[target], ()))))
    loops = (_in_order(entry, members[component[entry]], successors) for entry in finished[::-1])
    return [block for loop in loops for block in loop]
