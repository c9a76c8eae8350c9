"""Turn one kernel of a PTX module into C++.

A register becomes a local variable, a label a label, a guard an `if`, and a brace a brace. `instructions` gives the
statement for each instruction. Anything unknown is an error, never a guess.
"""

import re
from collections import Counter
from dataclasses import dataclass

from .instructions import Operands, statement_for
from .module import TYPES, Instruction, variables_in

_SPECIAL_REGISTERS = {
    "WARP_SZ": "kWarpSize",
    "%laneid": "lane()",
    "%warpid": "(running.index / kWarpSize)",
    "%dynamic_smem_size": "running.dynamic_shared_bytes",
    "%lanemask_lt": "((1u << lane()) - 1)",
    "%lanemask_le": "((2u << lane()) - 1)",
    "%lanemask_gt": "(~((2u << lane()) - 1))",
    "%lanemask_ge": "(~((1u << lane()) - 1))",
}
_TOKEN = re.compile(r"\s*(?:(?P<brace>[{}])|(?P<label>[\w$]+):(?!:)|\.loc [^\n]*|(?P<statement>[^;]+);)")
_FLOAT_BITS = re.compile(r"0[fF][0-9A-Fa-f]{8}|0[dD][0-9A-Fa-f]{16}")
_GRID_REGISTER = re.compile(r"%(n?tid|n?ctaid)\.([xyz])")
_SHARED_ALIGNMENT = 16


@dataclass(frozen=True)
class Translation:
    """A kernel as C++ that exports `entry(char** arguments)`, with what its launches must know.

    A basic block is a run of instructions with no label or branch inside it. The code counts its visits to each, and
    `basic_blocks` holds the number of each opcode in each of them.
    """

    source: str
    static_shared_bytes: int
    basic_blocks: list[Counter]


def translate(module, name):
    """Translate the kernel `name`, with the functions that it calls."""
    return Translator(module).translate_kernel(name)


class Translator:
    """The state of one translation: the names that are known, and the definitions that have been written."""

    def __init__(self, module):
        self.module = module
        self._addresses = {}  # the C++ expression for the address of each variable
        self._definitions = []
        self._begun = set()
        self._shared_bytes = 0
        self._basic_blocks = []
        self._basic_block = None  # the one that is being filled

    def translate_kernel(self, name):
        self.define_function(name)
        arguments = [f"arguments[{index}]" for index in range(len(self.module.functions[name].parameters))]
        lines = [
            '#include "instructions.h"',
            f"constexpr u64 kDynamicSharedStart = {self._shared_bytes};",
            *self._definitions,
            f'extern "C" void entry(char** arguments) {{ {self.identifier(name)}({", ".join(arguments)}); }}',
        ]
        return Translation("\n".join(lines), self._shared_bytes, self._basic_blocks)

    @staticmethod
    def identifier(name):
        """Give a register, label, variable or function a name that C++ accepts."""
        return "v_" + name.replace("%", "r_").replace("$", "S")

    def value(self, operand, kind):
        """Write the C++ expression for an operand, as the type `kind`."""
        if operand.startswith("!"):
            return "!" + self.value(operand[1:], kind)
        if _FLOAT_BITS.fullmatch(operand):
            return f"bits_as<{kind}>(0x{operand[2:]}ull)"
        if re.match(r"-?\d", operand):
            return f"{kind}({operand.rstrip('U')}ull)"
        if register := _GRID_REGISTER.fullmatch(operand):
            return f"{kind}(running.{register[1]}[{'xyz'.index(register[2])}])"
        if operand in self.module.variables and operand not in self._addresses:
            self._definitions.append(self._declare(self.module.variables[operand]))
        expression = _SPECIAL_REGISTERS.get(operand) or self._addresses.get(operand) or self.identifier(operand)
        return f"bits_as<{kind}>({expression})"

    def define_function(self, name):
        """Add a function to the definitions, once. Its results and its parameters are all passed as pointers."""
        if name in self._begun:
            return
        self._begun.add(name)
        function = self.module.functions[name]
        parameters = []
        for variable in function.results + function.parameters:
            self._addresses[variable.name] = f"u64({self.identifier(variable.name)})"
            parameters.append(f"char* {self.identifier(variable.name)}")
        callers_block = self._basic_block
        body = "\n".join(self._body(function))
        self._basic_block = callers_block
        self._definitions.append(f"static void {self.identifier(name)}({', '.join(parameters)}) {{\n{body}\n}}")

    def _body(self, function):
        yield self._begin_basic_block()
        line = function.first_line
        position = 0
        for token in _TOKEN.finditer(function.body):
            line += function.body.count("\n", position, token.end())
            position = token.end()
            if token["brace"]:
                yield token["brace"]
            elif token["label"]:
                yield f"{self.identifier(token['label'])}: {self._begin_basic_block()}"
            elif token["statement"]:
                yield self._statement(token["statement"].strip(), line)

    def _begin_basic_block(self):
        self._basic_block = Counter()
        self._basic_blocks.append(self._basic_block)
        return f"++running.visits[{len(self._basic_blocks) - 1}];"

    def _statement(self, text, line):
        if text.startswith(".reg"):
            return self._declare_registers(text)
        if text.startswith(".pragma"):
            return ""
        if text.startswith("."):
            (variable,) = variables_in(text)
            return self._declare(variable)

        instruction = Instruction.parse(text, line)
        self._basic_block[instruction.opcode] += 1
        try:
            code = f"{{ {statement_for(instruction, Operands(instruction, self))} }}"
        except (KeyError, IndexError) as error:
            raise NotImplementedError(f"the emulator lacks the instruction on PTX line {line}: {text}") from error
        if instruction.guard:
            code = f"if ({self.value(instruction.guard, 'pred')}) {code}"
            if instruction.operation == "bra":
                code += self._begin_basic_block()
        return code

    def _declare_registers(self, text):
        kind, names = re.fullmatch(r"\.reg\s*\.(\w+)\s+(.*)", text, re.DOTALL).groups()
        if numbered := re.fullmatch(r"(.+)<(\d+)>", names):
            registers = [f"{numbered[1]}{number}" for number in range(int(numbered[2]))]
        else:
            registers = re.split(r"\s*,\s*", names)
        return f"{TYPES[kind]} {', '.join(map(self.identifier, registers))};"

    def _declare(self, variable):
        if variable.space == "shared":
            self._place_in_shared_memory(variable)
            return ""
        name = self.identifier(variable.name)
        kind = TYPES[variable.type]
        declaration = f"{kind} {name}[{variable.length or 1}]"
        if variable.initial_values:
            declaration += f" = {{{', '.join(self.value(value, kind) for value in variable.initial_values)}}}"
        if variable.space in ("global", "const"):
            self._addresses[variable.name] = f"(u64({name}) | running.device_tag)"
            return f"alignas(16) static {declaration};"
        self._addresses[variable.name] = f"u64({name})"
        return f"alignas(16) {declaration};"

    def _place_in_shared_memory(self, variable):
        if variable.length is None:
            self._addresses[variable.name] = "kDynamicSharedStart"
        else:
            self._addresses[variable.name] = f"u64({self._shared_bytes})"
            self._shared_bytes += -(-variable.size // _SHARED_ALIGNMENT) * _SHARED_ALIGNMENT
