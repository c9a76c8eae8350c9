"""Split the text of a PTX module into its functions and variables, and a function's body into instructions."""

import re
from dataclasses import dataclass

# The C++ type (see machine.h) that holds each of PTX's. Untyped bits are held as unsigned.
TYPES = {"f32": "f32", "f64": "f64", "pred": "pred"}
for _bits in 8, 16, 32, 64:
    TYPES |= {f"b{_bits}": f"u{_bits}", f"u{_bits}": f"u{_bits}", f"s{_bits}": f"s{_bits}"}

_VARIABLE = re.compile(
    r"""\.(?P<space>global|const|shared|local|param) \s+
        (?:\.align \s+ \d+ \s+)?
        \.(?P<type>\w+) \s+
        (?:\.ptr \s+ (?:\.global \s+)? \.align \s+ \d+ \s+)?
        (?P<name>[\w$]+)
        (?:\[ (?P<length>\d*) \])?
        (?:\s* = \s* (?P<values>.*))?""",
    re.VERBOSE | re.DOTALL,
)
_FUNCTION_HEAD = re.compile(
    r"""\.(?:entry|func) \s+
        (?:\( (?P<results>[^)]*) \) \s*)?
        (?P<name>[\w$]+) \s*
        (?:\( (?P<parameters>[^)]*) \))?
        [^{;]* \{""",
    re.VERBOSE,
)
_INSTRUCTION = re.compile(r"(?:@(?P<guard>\S+)\s+)?(?P<opcode>[\w.:]+)\s*(?P<operands>.*)", re.DOTALL)
_OPERAND = re.compile(r"\s*(\{[^}]*\}|\([^)]*\)|[^,]+)")
_BRACE = re.compile("[{}]")


@dataclass(frozen=True)
class Variable:
    """A declaration in one of the state spaces. `length` is None for dynamic shared memory, which a launch sizes."""

    space: str
    type: str
    name: str
    length: int | None
    initial_values: list[str]

    @property
    def size(self):
        """The number of bytes."""
        return int(self.type[1:]) // 8 * (self.length or 0)


def variables_in(text):
    """List the variables that `text` declares."""
    variables = []
    for match in _VARIABLE.finditer(text):
        length = None if match["length"] == "" else int(match["length"] or 1)
        values = re.findall(r"[^\s{},]+", match["values"] or "")
        variables.append(Variable(match["space"], match["type"], match["name"], length, values))
    return variables


@dataclass(frozen=True)
class Function:
    """A kernel, or a function that kernels call. `first_line` is the line of the module on which its body begins."""

    name: str
    results: list[Variable]
    parameters: list[Variable]
    body: str
    first_line: int


@dataclass(frozen=True)
class Instruction:
    """One statement, such as `@%p1 add.rn.f64 %fd1, %fd2, %fd3`, whose guard is `%p1` and whose modifiers are two."""

    guard: str | None
    operation: str
    modifiers: list[str]
    operands: list[str]
    line: int

    @classmethod
    def parse(cls, text, line):
        match = _INSTRUCTION.fullmatch(text)
        # A qualifier such as the `::cta` of `shared::cta` changes nothing here.
        operation, *modifiers = re.sub(r"::\w+", "", match["opcode"]).split(".")
        operands = [operand.strip() for operand in _OPERAND.findall(match["operands"])]
        return cls(match["guard"], operation, modifiers, operands, line)

    @property
    def opcode(self):
        return ".".join([self.operation, *self.modifiers])

    @property
    def types(self):
        """The C++ types among its modifiers. A conversion has two, of which the result's comes first."""
        return [TYPES[modifier] for modifier in self.modifiers if modifier in TYPES]

    @property
    def type(self):
        """The C++ type of its sources."""
        return self.types[-1] if self.types else "u32"

    @property
    def bits(self):
        return 1 if self.type == "pred" else int(self.type[1:])

    def has(self, *modifiers):
        """Tell whether it has any of these modifiers."""
        return any(modifier in self.modifiers for modifier in modifiers)

    def elements(self, index):
        """List the parts of an operand that is a vector in braces or a list in brackets, or else the operand alone."""
        return re.findall(r"[^\s{}(),]+", self.operands[index])


def _closing_brace(text, opening):
    depth = 0
    for brace in _BRACE.finditer(text, opening):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return brace.start()
    raise ValueError("the PTX ends within a function")


class Module:
    """The functions and the variables of a PTX text, each by its name."""

    def __init__(self, text):
        self.text = text = re.sub(r"//[^\n]*", "", text)
        self.functions = {}
        between_functions = ""
        position = 0
        while head := _FUNCTION_HEAD.search(text, position):
            between_functions += text[position : head.start()]
            end = _closing_brace(text, head.end() - 1)
            self.functions[head["name"]] = Function(
                name=head["name"],
                results=variables_in(head["results"] or ""),
                parameters=variables_in(head["parameters"] or ""),
                body=text[head.end() : end],
                first_line=text.count("\n", 0, head.end()) + 1,
            )
            position = end + 1
        between_functions += text[position:]

        self.variables = {}
        for statement in between_functions.split(";"):
            is_prototype = "(" in statement.partition("=")[0]
            if not is_prototype:
                self.variables |= {variable.name: variable for variable in variables_in(statement)}
