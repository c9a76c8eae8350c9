"""The C++ statement for each PTX instruction, after NVIDIA's "PTX ISA" manual.

To add an instruction, write a function that takes the `Instruction` and its `Operands` and returns C++, and mark it
with `@translates`. Helpers in C++ go in instructions.h.
"""

# Half precision, carry chains, 128-bit registers and the rarer forms of min and max would be mistranslated.
_REFUSED_MODIFIERS = "f16", "f16x2", "bf16", "bf16x2", "cc", "b128", "NaN", "xorsign"
_TRANSLATIONS = {}


def translates(*operations):
    """Register the decorated function as the translation of these operations."""

    def register(function):
        _TRANSLATIONS.update(dict.fromkeys(operations, function))
        return function

    return register


def statement_for(instruction, operands):
    """Return the C++ for one instruction. An unknown one raises a KeyError."""
    if instruction.has(*_REFUSED_MODIFIERS):
        raise KeyError(instruction.opcode)
    return _TRANSLATIONS[instruction.operation](instruction, operands)


def _is_float(kind):
    return kind.startswith("f")


class Operands:
    """Write the C++ that reads and assigns one instruction's operands, obeying its modifiers .ftz and .sat."""

    def __init__(self, instruction, translator):
        self._instruction = instruction
        self.translator = translator

    def _flushed(self, value, kind):
        return f"flush_subnormal({value})" if _is_float(kind) and self._instruction.has("ftz") else value

    def read(self, index, kind=None):
        """Read an operand, by default as the instruction's own type."""
        kind = kind or self._instruction.type
        return self._flushed(self.translator.value(self._instruction.operands[index], kind), kind)

    def sources(self, first=1):
        """Read all the operands from `first` on."""
        return [self.read(index) for index in range(first, len(self._instruction.operands))]

    def assign(self, value, kind=None, register=None):
        """Assign `value` to a register, by default the first operand. The register `_` discards it."""
        kind = kind or self._instruction.type
        register = register or self._instruction.operands[0]
        if register == "_":
            return ""
        value = f"{kind}({value})"
        if _is_float(kind) and self._instruction.has("sat"):
            value = f"saturate({value})"
        return f"assign({self.translator.identifier(register)}, {self._flushed(value, kind)});"

    def destination_pair(self):
        """Split a first operand of the form `a|b`, in which b is optional."""
        first, _, second = self._instruction.operands[0].partition("|")
        return first.strip(), second.strip() or "_"

    def locate(self, index, size, access):
        """Declare `place`, the checked host pointer to the `size` bytes at an operand of the form [base+offset]."""
        base, _, offset = self._instruction.operands[index].strip("[] ").partition("+")
        address = f"{self.translator.value(base.strip(), 'u64')} + ({offset or 0})"
        if self._instruction.has("global", "const"):
            space = "global"
        elif self._instruction.has("local", "param"):
            space = "local"
        elif self._instruction.has("shared"):
            space = "shared"
        else:
            space = "generic"
        return f"char* place = in_{space}({address}, {size}, {access}, {self._instruction.line});"


# Control flow.


@translates("ret", "exit")
def _return(instruction, operands):
    return "return;"


@translates("bra")
def _branch(instruction, operands):
    return f"goto {operands.translator.identifier(instruction.operands[0])};"


@translates("trap")
def _trap(instruction, operands):
    return f'fault("a trap on PTX line %llu", {instruction.line});'


@translates("membar", "fence", "nanosleep", "griddepcontrol", "prefetch")
def _nothing(instruction, operands):
    """One thread runs at a time, so memory is always in order."""
    return ""


@translates("call")
def _call(instruction, operands):
    translator = operands.translator
    (callee,) = [operand for operand in instruction.operands if not operand.startswith("(")]
    if callee not in translator.module.functions:
        return f'fault("a call of {callee} on PTX line %llu", {instruction.line});'
    translator.define_function(callee)
    arguments = []
    for index, operand in enumerate(instruction.operands):
        if operand != callee:
            arguments += [f"(char*){translator.identifier(name)}" for name in instruction.elements(index)]
    return f"{translator.identifier(callee)}({', '.join(arguments)});"


# Memory and moves.


@translates("ld", "ldu")
def _load(instruction, operands):
    size = instruction.bits // 8
    registers = instruction.elements(0)
    code = operands.locate(1, size * len(registers), "kRead")
    for index, register in enumerate(registers):
        code += operands.assign(f"load<{instruction.type}>(place + {index * size})", register=register)
    return code


@translates("st")
def _store(instruction, operands):
    size = instruction.bits // 8
    values = instruction.elements(1)
    code = operands.locate(0, size * len(values), "kWrite")
    for index, value in enumerate(values):
        code += f"store(place + {index * size}, {operands.translator.value(value, instruction.type)});"
    return code


@translates("cvta")
def _convert_address(instruction, operands):
    """Only a shared address differs from its generic form."""
    if not instruction.has("shared"):
        return operands.assign(operands.read(1))
    sign = "-" if instruction.has("to") else "+"
    return operands.assign(f"{operands.read(1)} {sign} u64(shared_memory)")


@translates("mov")
def _move(instruction, operands):
    """Either side may be a vector of narrower registers, of which the first holds the lowest bits."""
    if instruction.operands[0].startswith("{"):
        registers = instruction.elements(0)
        width = instruction.bits // len(registers)
        code = f"const u64 whole = {operands.read(1)};"
        for index, register in enumerate(registers):
            code += operands.assign(f"whole >> {index * width}", f"u{width}", register)
        return code
    if instruction.operands[1].startswith("{"):
        width = instruction.bits // len(instruction.elements(1))
        parts = [operands.translator.value(part, f"u{width}") for part in instruction.elements(1)]
        return operands.assign(" | ".join(f"u64({part}) << {index * width}" for index, part in enumerate(parts)))
    return operands.assign(operands.read(1))


# Arithmetic. In these tables {0}, {1} and so on are the sources, and {f} is the suffix of a function of float32.

_FOR_ALL_TYPES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "neg": "-{0}",
    "min": "minimum({0}, {1})",
    "max": "maximum({0}, {1})",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
}
_FOR_FLOATS = _FOR_ALL_TYPES | {
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "rcp": "1 / {0}",
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "abs": "__builtin_fabs{f}({0})",
    "copysign": "__builtin_copysign{f}({1}, {0})",  # PTX takes the sign from its first source
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2f({0})",
    "lg2": "__builtin_log2f({0})",
    "sin": "__builtin_sinf({0})",
    "cos": "__builtin_cosf({0})",
    "tanh": "__builtin_tanhf({0})",
}
_FOR_INTEGERS = _FOR_ALL_TYPES | {
    "div": "quotient({0}, {1})",
    "rem": "remainder_of({0}, {1})",
    "abs": "{0} < 0 ? -{0} : {0}",
    "not": "~{0}",
    "cnot": "!{0}",
    "shl": "shift_left({0}, {1})",
    "shr": "shift_right({0}, {1})",
    "popc": "__builtin_popcountll({0})",
    "clz": "leading_zeros({0})",
    "brev": "reverse_bits({0})",
    "prmt": "permute_bytes({0}, {1}, {2})",
    "bfe": "extract_bits({0}, {1}, {2})",
    "bfi": "insert_bits({0}, {1}, {2}, {3})",
}
_DIRECTED_ROUNDINGS = {"rz": "'z'", "rm": "'m'", "rp": "'p'"}
_ROUNDINGS_TO_INTEGER = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}


def _float_expression(instruction, sources):
    operation = instruction.operation
    form = _FOR_FLOATS[operation].replace("{f}", "f" if instruction.bits == 32 else "")
    if mode := _DIRECTED_ROUNDINGS.get(instruction.modifiers[0]):
        form = "{0} * {1} + {2}" if operation == "fma" else form
        exact = form.format(*(f"__float128({source})" for source in sources))
        return f"round_directed<{instruction.type}>({exact}, {mode})"
    if instruction.has("approx") and instruction.has("ftz") and instruction.bits == 64:
        return f"approximate_top_half({form.format(f'top_half({sources[0]})')})"
    if instruction.has("approx", "full"):
        return f"approximate({instruction.type}({form.format(*sources)}))"
    if instruction.has("rn") and operation in ("add", "sub", "mul"):
        # NVIDIA's assembler may fuse a product and a sum, unless one of them names its rounding.
        return f"unfused({form.format(*(f'unfused({source})' for source in sources))})"
    if operation == "mul":
        return f"product({sources[0]}, {sources[1]})"
    return form.format(*sources)


def _integer_product(instruction, operands):
    """The result is the low half, the high half or all of the product, and `mad` adds a third source to it."""
    wide = f"{instruction.type[0]}{2 * instruction.bits}"
    kind = wide if instruction.has("wide") else instruction.type
    shift = instruction.bits if instruction.has("hi") else 0
    value = f"{kind}({wide}({operands.read(1)}) * {wide}({operands.read(2)}) >> {shift})"
    if instruction.operation == "mad":
        value += f" + {operands.read(3, kind)}"
    return operands.assign(value, kind)


@translates(*_FOR_FLOATS, *_FOR_INTEGERS, "mad")
def _arithmetic(instruction, operands):
    if _is_float(instruction.type):
        return operands.assign(_float_expression(instruction, operands.sources()))
    if instruction.has("sat") or (instruction.operation == "prmt" and len(instruction.modifiers) > 1):
        raise KeyError(instruction.opcode)
    if instruction.operation in ("mul", "mad"):
        return _integer_product(instruction, operands)
    operation = "cnot" if instruction.opcode == "not.pred" else instruction.operation
    return operands.assign(_FOR_INTEGERS[operation].format(*operands.sources()))


@translates("shf")
def _funnel_shift(instruction, operands):
    low, high, count = operands.sources()
    pair = f"(u64({high}) << 32 | {low})"
    count = f"({count} & 31)" if instruction.has("wrap") else f"minimum({count}, 32u)"
    return operands.assign(f"{pair} << {count} >> 32" if instruction.has("l") else f"{pair} >> {count}")


@translates("bfind")
def _find_highest_bit(instruction, operands):
    if not instruction.type.startswith("u"):
        raise KeyError(instruction.opcode)
    zeros = f"leading_zeros({operands.read(1)})"
    position = zeros if instruction.has("shiftamt") else f"{instruction.bits - 1} - {zeros}"
    return operands.assign(f"{operands.read(1)} ? {position} : -1", "u32")


@translates("lop3")
def _three_way_logic(instruction, operands):
    """The last operand is a truth table, with one bit for each combination of the three sources."""
    table = int(instruction.operands[4], 0)
    terms = ["0"]
    for row in range(8):
        if table >> row & 1:
            factors = [("" if row >> (2 - index) & 1 else "~") + operands.read(1 + index) for index in range(3)]
            terms.append(f"({' & '.join(factors)})")
    return operands.assign(" | ".join(terms))


@translates("cvt")
def _convert(instruction, operands):
    kind = instruction.types[0]
    rounding = instruction.modifiers[0]
    value = operands.read(1)
    if rounding in _ROUNDINGS_TO_INTEGER:
        value = f"__builtin_{_ROUNDINGS_TO_INTEGER[rounding]}{'f' if instruction.bits == 32 else ''}({value})"
    elif rounding in _DIRECTED_ROUNDINGS:
        value = f"round_directed<{kind}>({value}, {_DIRECTED_ROUNDINGS[rounding]})"
    if not _is_float(kind):
        if _is_float(instruction.type):
            value = f"to_integer<{kind}>({value})"
        elif instruction.has("sat"):
            value = f"to_integer<{kind}>(f64({value}))"
    return operands.assign(value, kind)


# Comparisons. Those that end in "u" also hold where a source is NaN, and lo, ls, hi and hs are for unsigned integers.

_COMPARISONS = {
    "eq": "{0} == {1}",
    "ne": "({0} < {1} || {0} > {1})",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "lo": "{0} < {1}",
    "ls": "{0} <= {1}",
    "hi": "{0} > {1}",
    "hs": "{0} >= {1}",
    "equ": "!({0} < {1} || {0} > {1})",
    "neu": "{0} != {1}",
    "ltu": "!({0} >= {1})",
    "leu": "!({0} > {1})",
    "gtu": "!({0} <= {1})",
    "geu": "!({0} < {1})",
    "nan": "({0} != {0} || {1} != {1})",
    "num": "({0} == {0} && {1} == {1})",
}
_CLASSIFICATIONS = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan"}


@translates("setp", "set")
def _compare(instruction, operands):
    def combined(outcome):
        """A fourth operand is a predicate, which the second modifier joins to the outcome."""
        if len(instruction.operands) < 4:
            return outcome
        return _FOR_ALL_TYPES[instruction.modifiers[1]].format(outcome, operands.read(3, "pred"))

    code = f"const bool holds = {_COMPARISONS[instruction.modifiers[0]].format(operands.read(1), operands.read(2))};"
    if instruction.operation == "set":
        kind = instruction.types[0]
        return code + operands.assign(f"({combined('holds')}) ? {1 if _is_float(kind) else -1} : 0", kind)
    if_true, if_false = operands.destination_pair()
    code += f"const bool yes = {combined('holds')}, no = {combined('!holds')};"
    return code + operands.assign("yes", "pred", if_true) + operands.assign("no", "pred", if_false)


@translates("testp")
def _classify(instruction, operands):
    return operands.assign(f"__builtin_{_CLASSIFICATIONS[instruction.modifiers[0]]}({operands.read(1)})", "pred")


@translates("selp")
def _select(instruction, operands):
    return operands.assign(f"{operands.read(3, 'pred')} ? {operands.read(1)} : {operands.read(2)}")


# Threads that work together.

_ATOMICS = _FOR_ALL_TYPES | {
    "exch": "{1}",
    "cas": "{0} == {1} ? {2} : {0}",
    "inc": "{0} >= {1} ? 0 : {0} + 1",
    "dec": "{0} == 0 || {0} > {1} ? {1} : {0} - 1",
}


@translates("atom", "red")
def _atomic(instruction, operands):
    """One thread runs at a time, so a plain read and write will do. Only `atom` returns the old value."""
    kind = instruction.type
    returns_old = instruction.operation == "atom"
    address = 1 if returns_old else 0
    (update,) = [_ATOMICS[modifier] for modifier in instruction.modifiers if modifier in _ATOMICS]
    new = f"{kind}({update.format('old', *operands.sources(address + 1))})"
    if _is_float(kind):
        new = f"flush_subnormal({new})"
    code = operands.locate(address, instruction.bits // 8, "kAtomic")
    code += f"const {kind} old = load<{kind}>(place); store(place, {new});"
    return code + operands.assign("old") if returns_old else code


@translates("bar", "barrier")
def _barrier(instruction, operands):
    if instruction.has("warp"):
        return f"warp_exchange({operands.read(0)}, 0);"
    if instruction.has("red"):
        votes = f"block_barrier({instruction.line}, {operands.read(-1, 'pred')})"
        if instruction.has("popc"):
            return operands.assign(votes)
        everyone = "running.ntid[0] * running.ntid[1] * running.ntid[2]"
        return operands.assign(f"{votes} > 0" if instruction.has("or") else f"{votes} == {everyone}")
    if len(instruction.operands) > 1 or instruction.has("arrive"):  # a barrier for part of a block
        raise KeyError(instruction.opcode)
    return f"block_barrier({instruction.line}, false);"


@translates("shfl")
def _shuffle(instruction, operands):
    mode = instruction.modifiers[1][0]
    value, in_range = operands.destination_pair()
    code = "bool in_range;"
    code += operands.assign(f"shuffle('{mode}', {', '.join(operands.sources())}, in_range)", register=value)
    return code + operands.assign("in_range", "pred", in_range)


@translates("vote")
def _vote(instruction, operands):
    vote = operands.read(1, "pred")
    mask = operands.read(2, "u32")
    if instruction.has("all"):
        return operands.assign(f"!lanes_with(false, {vote}, {mask})")
    if instruction.has("any", "ballot"):
        return operands.assign(f"lanes_with(true, {vote}, {mask})")
    raise KeyError(instruction.opcode)


@translates("match")
def _match(instruction, operands):
    if not instruction.has("any"):
        raise KeyError(instruction.opcode)
    return operands.assign(f"lanes_with({operands.read(1)}, {operands.read(1)}, {operands.read(2, 'u32')})", "u32")


@translates("redux")
def _reduce_warp(instruction, operands):
    combine = f"[](auto a, auto b) {{ return {_FOR_ALL_TYPES[instruction.modifiers[1]].format('a', 'b')}; }}"
    return operands.assign(f"reduce_warp({operands.read(1)}, {operands.read(2, 'u32')}, {combine})")
