"""A formula's structure. Formulaic does the algebra of terms; nothing is evaluated here."""

import ast
import keyword
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Token

from .._errors import InputError, unknown

MAX_LENGTH, MAX_DEPTH, MAX_TERMS = 20_000, 20, 5_000
WHOLE_TERMS = ("s", "spatial", "offset", "strata")
NOISY = ("me", "mc")
# R's operators. Python would read ^ as exclusive or, and bind & and | before a comparison.
_FROM_R = {
    "^": "**",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "%in%": " in ",
}
_TOKEN = re.compile(
    r"""Q\(\s*(?P<q>["'])(?P<quoted>.*?)(?P=q)\s*\)|`(?P<ticked>[^`]*)`|"[^"]*"|'[^']*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?P<name>[^\W\d][\w.\u0300-\u036f]*)|\s+"
    r"|&&|\|\||!=|%in%|.",
    re.DOTALL,
)
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)


@dataclass(frozen=True)
class Formula:
    """Columns whose names Python cannot spell go by an alias in the expressions."""

    response: ast.expr
    intercept: bool
    terms: tuple[tuple[str, ...], ...]  # each a product of factors, with interactions last
    factors: dict[str, ast.expr]
    aliases: dict[str, str]

    def special(self, name: str) -> list[ast.Call]:
        """The terms that are calls of this function."""
        calls = (node for node in self.factors.values() if isinstance(node, ast.Call))
        return [node for node in calls if call_name(node) == name]

    def label(self, node: ast.AST | str) -> str:
        text = node if isinstance(node, str) else getattr(node, "id", None) or ast.unparse(node)
        if not self.aliases:
            return text
        return re.sub(r"_column\d+_", lambda match: self.aliases.get(match[0], match[0]), text)


def call_name(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


@lru_cache(maxsize=128)
def parse(text: str, columns: tuple[str, ...], reserved: tuple[str, ...] = ()) -> Formula:
    """`reserved` columns have another role, so "." leaves them out."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    aliases: dict[str, str] = {}
    left, tokens = _sides(text.replace("\xa0", " "), columns, aliases)
    right = "".join(tokens)
    if "." in tokens:
        written = "".join("1" if t == "." else t for t in tokens)
        others = _unused(left, written, columns, reserved, aliases)
        right = "".join(f"({' + '.join(others) or 1})" if t == "." else t for t in tokens)
    try:
        _size(_PARSER.get_ast(right))
        terms = sorted(_PARSER.get_terms(right).root, key=lambda term: term.degree)
    except InputError:
        raise
    except Exception as error:  # formulaic raises several kinds for bad syntax
        cause = re.sub(r"_column\d+_", "…", str(error).split("\n")[0])
        spaced = next(
            (name for name in columns if " " in name and name in text and f"`{name}`" not in text),
            None,
        )
        hint = f" Put a name with spaces in backticks: `{spaced}`." if spaced else ""
        raise InputError(f"Cannot read the formula: {cause:.200}{hint}") from None
    products = []
    for term in terms:
        literal = [f.expr for f in term.factors if f.eval_method is Factor.EvalMethod.LITERAL]
        if literal and (literal != ["1"] or len(term.factors) > 1):
            raise InputError(
                f"The formula has the constant {literal[0]} in a term. For arithmetic, write "
                "I(...)."
            )
        products += [] if literal else [tuple(f.expr for f in term.factors)]
    expressions = {expr: _expression(expr) for product in products for expr in product}
    response, spelling = _expression(left), {expr: expr for expr in expressions}
    if "&" in text or "|" in text:  # written back as they were typed, with any brackets needed
        response = _AsOperators().visit(response)
        expressions = {expr: _AsOperators().visit(node) for expr, node in expressions.items()}
        spelling = {
            expr: ast.unparse(node) if " and " in expr or " or " in expr else expr
            for expr, node in expressions.items()
        }
    formula = Formula(
        response=response,
        intercept=len(products) < len(terms),
        terms=tuple(tuple(spelling[expr] for expr in product) for product in products),
        factors={spelling[expr]: node for expr, node in expressions.items()},
        aliases=aliases,
    )
    _check_special(formula)
    return formula


class _AsOperators(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, op, b), map(self.visit, node.values))


def _spelt(name: str, aliases: dict[str, str]) -> str:
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    alias = next((a for a, own in aliases.items() if own == name), f"_column{len(aliases)}_")
    aliases[alias] = name
    return alias


def _unused(
    left: str, right: str, columns: Iterable[str], reserved: Iterable[str], aliases: dict[str, str]
) -> list[str]:
    """What "." stands for: the columns that are not in the response, noisy, or smoothed."""
    roots: list[ast.AST] = [_expression(left)]
    tokens: list[Token] = []
    with suppress(FormulaicError):  # the parser says what is wrong
        tokens = list(tokenize(right))
    for token in tokens:
        if token.kind is Token.Kind.PYTHON:
            calls = ast.walk(_expression(token.token))
            roots += [
                node for node in calls if call_name(node) in (*NOISY, "s", "spatial", "strata")
            ]
    called = {
        id(node.func) for root in roots for node in ast.walk(root) if isinstance(node, ast.Call)
    }
    used = set(reserved)
    for node in (node for root in roots for node in ast.walk(root)):
        if isinstance(node, ast.Name) and id(node) not in called:
            used.add(aliases.get(node.id, node.id))
        elif isinstance(node, ast.keyword) and node.arg == "name":
            used.add(str(getattr(node.value, "value", "")))
    folded = {name.casefold() for name in used - set(columns)}
    return [
        _spelt(name, aliases)
        for name in columns
        if name not in used and name.casefold() not in folded
    ]


def _sides(text: str, columns: tuple[str, ...], aliases: dict[str, str]) -> tuple[str, list[str]]:
    """The response, and the tokens of the terms, as Python spells them."""
    folded = {name.casefold() for name in columns}
    sides: list[list[str]] = [[]]
    inside_call: list[bool] = []  # for each open bracket, whether it holds Python
    for match in _TOKEN.finditer(text):
        token, name = match[0], match["quoted"] or match["ticked"] or match["name"]
        if token == "~" and not inside_call:
            sides.append([])
            continue
        if name is not None:
            is_keyword = re.match(r"\s*=(?!=)", text[match.end() : match.end() + 20])
            is_column = name in columns or (
                name.casefold() in folded and not keyword.iskeyword(name)
            )
            if not match["name"] or (is_column and not is_keyword):
                token = _spelt(name, aliases)
            elif is_keyword or name == "as.factor":  # as R's include.lowest=
                token = token.replace(".", "_")
        elif token in "([{":
            after_name = bool(sides[-1]) and re.search(r"[\w)\]]$", sides[-1][-1])
            inside_call.append(token != "(" or bool(after_name) or any(inside_call))
            if len(inside_call) > MAX_DEPTH:
                raise InputError(f"The formula nests brackets more than {MAX_DEPTH} deep.")
        elif token in ")]}":
            if not inside_call:
                raise InputError(f"The formula has a '{token}' that closes nothing.")
            inside_call.pop()
        elif token in _FROM_R and (any(inside_call) or len(sides) == 1):
            token = _FROM_R[token]
        elif token == "." and (any(inside_call) or (sides[-1] and sides[-1][-1] == ")")):
            raise InputError(
                "A formula cannot call a method or read an attribute. Compute it first, as a "
                "column."
            )
        elif token.isspace():
            token = " "
        sides[-1].append(token)
    if inside_call:
        raise InputError("The formula has a bracket that is not closed.")
    if len(sides) != 2 or not all("".join(side).strip() for side in sides):
        raise InputError(
            "A formula needs a response, one '~' and terms, as in 'y ~ me(w, var=0.25) + age'."
        )
    return "".join(sides[0]).strip(), sides[1]


def _size(root: Any) -> None:
    """Bound the number of terms before they are expanded."""
    sizes: dict[int, float] = {}
    order = [root]
    for node in order:
        order += node.args if isinstance(node, ASTNode) else []
    for node in reversed(order):
        size = 1.0
        if isinstance(node, ASTNode):
            parts, symbol = [sizes[id(arg)] for arg in node.args], node.operator.symbol
            if symbol in ("**", "^"):
                power = str(node.args[1])
                if not power.isdecimal():
                    raise InputError(
                        "A power of terms must be a whole number. For arithmetic, write I(...)."
                    )
                if parts[0] == 1 and not isinstance(node.args[0], ASTNode):
                    raise InputError(
                        "In a formula x^2 means just x. Write I(x^2), or me(x, degree=2) if x is "
                        "noisy."
                    )
                size = max(parts[0], 2) ** min(int(power), 30)
            else:
                size = sum(parts) * (symbol != ":") + (
                    parts[0] * parts[-1] if symbol in (":", "*", "/", "in") else 0
                )
        if size > MAX_TERMS:
            raise InputError(f"The formula expands to more than {MAX_TERMS:,} terms.")
        sizes[id(node)] = size


def _expression(text: str) -> ast.expr:
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {text!r:.80} in the formula. Put a column name with spaces or symbols in "
            "backticks."
        ) from None
    level, depth = [tree], 0
    while level:
        level, depth = [child for node in level for child in ast.iter_child_nodes(node)], depth + 1  # type: ignore[misc]
    if depth > 5 * MAX_DEPTH:
        raise InputError(
            f"An expression in the formula is nested more than {5 * MAX_DEPTH} operations deep."
        )
    return tree


def _check_special(formula: Formula) -> None:
    """Some functions are whole terms, and me() and mc() cannot be inside those or each other."""
    for term in formula.terms:
        for expr in term:
            if len(term) > 1 and (name := call_name(formula.factors[expr])) in WHOLE_TERMS:
                raise InputError(
                    f"{name}() cannot be part of an interaction, as in "
                    f"{formula.label(':'.join(term))}."
                )
    for root in (formula.response, *formula.factors.values()):
        for outer in ast.walk(root):
            closed = call_name(outer) in (*NOISY, *WHOLE_TERMS) or outer is formula.response
            for node in ast.walk(outer) if closed or outer is root else ():
                name, is_curve = call_name(node), call_name(outer) == "s"
                if name in WHOLE_TERMS and (node is not root or root is formula.response):
                    raise InputError(
                        f"{name}() cannot be in the response or inside a function, as in "
                        f"{formula.label(root)}."
                    )
                if is_curve and name == "me" and node in getattr(outer, "args", ())[:1]:
                    continue
                if closed and name in NOISY and node is not outer:
                    raise InputError(
                        f"{name}() cannot be inside a function here, as in {formula.label(root)}. "
                        "Transform the readings instead, as in me(log(w), ...)."
                    )


def keywords(node: ast.Call, function: str, allowed: tuple[str, ...]) -> dict[str, ast.expr]:
    given = {str(keyword.arg): keyword.value for keyword in node.keywords}
    for name in given.keys() - set(allowed):
        raise unknown(f"argument of {function}():", name, allowed)
    if len(given) < len(node.keywords):
        raise InputError(f"{function}() has an argument twice.")
    return given
