"""Rewrites the syntax tree of a function so that it reads, calls, stores and branches through `hooks`."""

import ast
import re
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

from combdiff.frontend.tracing.python.sources import Definition

# The free variable that holds the module `hooks`. No Python code can have the names with an `@`.
HOOKS = "__combdiff_hooks__"
_RETURNED, _RESULT = "@returned", "@result"
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_JUMPS = (ast.Return, ast.Break, ast.Continue, ast.Raise, ast.Yield, ast.YieldFrom, ast.Await)
_OPERATORS = {
    "Mult": "mul",
    "Div": "truediv",
    "MatMult": "matmul",
    "BitAnd": "and",
    "BitOr": "or",
    "BitXor": "xor",
}


def rewritten(definition: Definition, file: str) -> Definition:
    """The definition with its hooks. `file` goes into the names of its branches."""
    result: Definition = _HookInserter(file).visit(definition)
    return result


def _hook(name: str, *args: Any) -> ast.Call:
    operands = [x if isinstance(x, ast.expr) else ast.Constant(x) for x in args]
    return ast.Call(ast.Attribute(_read(HOOKS), name, ast.Load()), operands, [])


def _operator_name(sign: ast.operator) -> str:
    return _OPERATORS.get(type(sign).__name__, type(sign).__name__.lower())


def _read(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _assign(name: str, value: ast.expr) -> ast.Assign:
    return ast.Assign([ast.Name(name, ast.Store())], value)


def _later(body: ast.expr, *parameters: str) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [ast.arg(name) for name in parameters], None, [], [], None, []), body)


def _walk(parts: Sequence[ast.AST], skipped: tuple[type, ...] = _SCOPES) -> Iterator[ast.AST]:
    """These parts and all below them, but not the insides of the kinds that are skipped."""
    stack = list(parts)
    while stack:
        yield (part := stack.pop())
        if not isinstance(part, skipped):
            stack += ast.iter_child_nodes(part)


def _has(parts: Sequence[ast.AST], kinds: Any) -> bool:
    return any(isinstance(part, kinds) for part in _walk(parts))


def _without_jumps(block: list[ast.stmt], jump: type, flag: str) -> list[ast.stmt]:
    """Turns each `return` or `continue` under `if`s alone into a flag, which the rest of the block tests.

    Both arms of such an `if` then reach its end, where they can be merged.
    """
    for n, statement in enumerate(block):
        if isinstance(statement, jump):
            new = [_assign(flag, ast.Constant(True))]
            if isinstance(statement, ast.Return):
                new.insert(0, _assign(_RESULT, statement.value or ast.Constant(None)))
            return [*block[:n], *(ast.copy_location(part, statement) for part in new)]
        if isinstance(statement, ast.If) and _jumps_under_ifs([statement], jump):
            statement.body = _without_jumps(statement.body, jump, flag)
            statement.orelse = _without_jumps(statement.orelse, jump, flag)
            if rest := _without_jumps(block[n + 1 :], jump, flag):
                unless = ast.If(ast.UnaryOp(ast.Not(), _read(flag)), rest, [])
                return [*block[: n + 1], ast.copy_location(unless, statement)]
    return block


def _jumps_under_ifs(block: Sequence[ast.stmt], jump: type) -> bool:
    arms = [[*part.body, *part.orelse] for part in block if isinstance(part, ast.If)]
    return any(any(isinstance(x, jump) for x in arm) or _jumps_under_ifs(arm, jump) for arm in arms)


class _HookInserter(ast.NodeTransformer):
    def __init__(self, file: str) -> None:
        self.file, self.serials = file, count()
        self.first_parameter: str | None = None
        self.globals: set[str] = set()

    def visit(self, node: Any) -> Any:
        result = super().visit(node)
        for part in result if isinstance(result, list) else [result]:
            if part is not node and hasattr(node, "lineno"):
                ast.copy_location(part, node)
        return result

    def _site(self, node: ast.stmt | ast.expr) -> str:
        return f"{self.file}:{getattr(node, 'lineno', 0)}:{next(self.serials)}"

    def _block(self, block: list[ast.stmt]) -> list[ast.stmt]:
        visited = map(self.visit, block)
        return [part for new in visited for part in (new if isinstance(new, list) else [new])]

    def _as_it_is(self, node: ast.AST) -> ast.AST:
        return node

    visit_ClassDef = visit_AsyncFunctionDef = visit_arg = _as_it_is

    def visit_match_case(self, node: ast.match_case) -> ast.AST:
        node.guard, node.body = node.guard and self.visit(node.guard), self._block(node.body)
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        outer = self.first_parameter, self.globals
        self.first_parameter = next((x.arg for x in (*node.args.posonlyargs, *node.args.args)), None)
        self.globals = {name for x in _walk(node.body) if isinstance(x, ast.Global) for name in x.names}
        start = int(ast.get_docstring(node) is not None)
        if _jumps_under_ifs(node.body, ast.Return):
            body = _without_jumps([*node.body[start:], ast.Return()], ast.Return, _RETURNED)
            node.body[start:] = [_assign(_RETURNED, ast.Constant(False)), *body, ast.Return(_read(_RESULT))]
        node.args = self.visit(node.args)
        node.body = self._block(node.body)
        self.first_parameter, self.globals = outer
        return node

    def _loop(self, node: ast.For | ast.While) -> ast.AST:
        if _jumps_under_ifs(node.body, ast.Continue):
            flag = f"@skipped{next(self.serials)}"
            node.body = [_assign(flag, ast.Constant(False)), *_without_jumps(node.body, ast.Continue, flag)]
        return self.generic_visit(node)

    visit_For = visit_While = _loop

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return _hook("read", node, node.id) if isinstance(node.ctx, ast.Load) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load):
            # Python changes a private name, such as `self.__x`, when it compiles it.
            is_private = node.attr.startswith("__")
            return _hook("read", node, node.attr) if is_private else _hook("attribute", node.value, node.attr)
        node.value = _hook("changing", node.value)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load):
            return _hook("item", node.value, self._key(node))
        node.value = _hook("changing_items", node.value)
        return node

    def _key(self, node: ast.Subscript) -> ast.expr:
        return ast.Subscript(ast.Attribute(_read(HOOKS), "KEY", ast.Load()), node.slice, ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        owner = getattr(node.func, "value", node.func)
        path = ast.unparse(node.func) if isinstance(owner, ast.Name) else ""
        if getattr(node.func, "id", None) == "super" and not node.args and self.first_parameter:
            # It may be moved into a lambda, where it would not find them.
            node.args = [_read("__class__"), _read(self.first_parameter)]
        self.generic_visit(node)
        if len(node.args) == 1 and not node.keywords and re.fullmatch(r"(\w+\.)?f?sum", path):
            self._without_filter(node.args[0], ast.parse(path, mode="eval").body)
        node.func = ast.copy_location(_hook("callee", node.func), node.func)
        return node

    def _without_filter(self, terms: ast.expr, total: ast.expr) -> None:
        """Makes the `if` of `sum(term for ... if test)` a branch whose arms can be merged."""
        if not isinstance(terms, ast.GeneratorExp | ast.ListComp) or not self._can_wait(terms):
            return
        if tests := terms.generators[-1].ifs:
            test = tests.pop()
            while tests:
                test = _hook("both", tests.pop(), self._site(terms), _later(test))
            kept = _hook("summands", total, test, self._site(terms), _later(terms.elt))
            terms.generators.append(ast.comprehension(ast.Name("@term", ast.Store()), kept, [], 0))
            terms.elt = _read("@term")

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        if node.value is None:
            return node
        return ast.Assign([self.visit(node.target)], self.visit(node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> Any:
        name, target, value = _operator_name(node.op), node.target, self.visit(node.value)
        if isinstance(target, ast.Name):
            return _assign(target.id, _hook("augmented", name, self.visit(_read(target.id)), value))
        owner = self.visit(target.value)
        if isinstance(target, ast.Subscript):
            target.slice = self.visit(target.slice)
            return ast.Expr(_hook("augment_item", name, owner, self._key(target), value))
        old = _hook("read", ast.Attribute(_read("@owner"), target.attr, ast.Load()), target.attr)
        target.value = _hook("changing", _read("@owner"))
        return [_assign("@owner", owner), ast.Assign([target], _hook("augmented", name, old, value))]

    def visit_Global(self, node: ast.Global) -> Any:
        return [node, ast.Expr(_hook("changing_globals", _hook("globals"), *node.names))]

    def visit_Nonlocal(self, node: ast.Nonlocal) -> Any:
        cells = _later(ast.Tuple([*map(_read, node.names)], ast.Load()))
        return [node, ast.Expr(_hook("changing_cells", cells))]

    def visit_Try(self, node: ast.Try) -> ast.AST:
        self.generic_visit(node)
        if node.handlers:
            node.body = [ast.With([ast.withitem(_hook("handling"))], node.body)]
        return node

    def visit_If(self, node: ast.If) -> Any:
        arms = [*node.body, *node.orelse]
        stored = _walk(arms, (*_SCOPES, *_COMPREHENSIONS))
        names = sorted({x.id for x in stored if isinstance(x, ast.Name) and not isinstance(x.ctx, ast.Load)})
        loops = [x for x in _walk(arms) if isinstance(x, ast.For | ast.While)]
        own = {jump for jump in _walk(loops) if isinstance(jump, ast.Break | ast.Continue)}
        leaves = any(isinstance(x, _JUMPS) and x not in own for x in _walk(arms))
        binds_otherwise = _has(arms, (ast.FunctionDef, ast.ClassDef, ast.Match, ast.Global, ast.Nonlocal))
        is_private = any(name.startswith("__") for name in names)
        if leaves or binds_otherwise or is_private or self.globals.intersection(names):
            return self.generic_visit(node)
        branch = f"@branch{next(self.serials)}"

        def part(name: str) -> ast.expr:
            return ast.Attribute(_read(branch), name, ast.Load())

        def if_both(method: str) -> ast.stmt:
            variables = ast.Tuple([ast.Name(name, ast.Store()) for name in names], ast.Store())
            call = ast.Call(part(method), [_hook("locals"), *map(ast.Constant, names)], [])
            return ast.If(part("takes_both"), [ast.Assign([variables], call)], [])

        return [
            _assign(branch, _hook("branch", self.visit(node.test), self._site(node))),
            if_both("begin"),
            ast.If(part("takes_first"), self._block(node.body), []),
            if_both("switch"),
            ast.If(part("takes_second"), self._block(node.orelse) or [ast.Pass()], []),
            if_both("merge"),
        ]

    def _can_wait(self, node: ast.expr) -> bool:
        """Whether it means the same inside a lambda."""
        return not _has([node], (ast.NamedExpr, ast.Yield, ast.YieldFrom, ast.Await))

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        if not self._can_wait(node):
            return node
        return _hook("choose", node.test, self._site(node), _later(node.body), _later(node.orelse))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        if not self._can_wait(node):
            return node
        name, result = "both" if isinstance(node.op, ast.And) else "either", node.values[-1]
        for value in node.values[-2::-1]:
            result = _hook(name, value, self._site(node), _later(result))
        return result

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return _hook("operate", _operator_name(node.op), node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _hook("negation", node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) != 2 or not self._can_wait(node):
            return node
        first = ast.Compare(_read("@left"), node.ops[:1], [_read("@middle")])
        second = ast.Compare(_read("@middle"), node.ops[1:], node.comparators[1:])
        chain = _later(_hook("both", first, self._site(node), _later(second)), "@left", "@middle")
        return ast.Call(chain, [node.left, node.comparators[0]], [])
