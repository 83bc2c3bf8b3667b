"""A formula's structure. Formulaic does the algebra of terms; nothing is evaluated here."""

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor

from .._errors import InputError

MAX_LENGTH, MAX_DEPTH, MAX_TERMS = 20_000, 20, 5_000
SPECIAL = ("me", "s", "spatial", "offset")
_TOKEN = re.compile(
    r"""Q\(\s*(?P<q>["'])(?P<quoted>.*?)(?P=q)\s*\)|`(?P<ticked>[^`]*)`|"[^"]*"|'[^']*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?P<name>[^\W\d][\w.\u0300-\u036f]*)|\s+|.",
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

    def label(self, node: ast.AST | str) -> str:
        text = node if isinstance(node, str) else ast.unparse(node)
        return re.sub(r"_column\d+_", lambda match: self.aliases.get(match[0], match[0]), text)


def call_name(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


@lru_cache(maxsize=128)
def parse(text: str, columns: tuple[str, ...], reserved: tuple[str, ...] = ()) -> Formula:
    """`reserved` columns have another role, so "." leaves them out."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    aliases: dict[str, str] = {}
    left, right = _sides(text, columns, reserved, aliases)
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
    factors = {expr: _expression(expr) for product in products for expr in product}
    formula = Formula(
        _expression(left), len(products) < len(terms), tuple(products), factors, aliases
    )
    _check_special(formula)
    return formula


def _sides(
    text: str, columns: tuple[str, ...], reserved: Iterable[str], aliases: dict[str, str]
) -> tuple[str, str]:
    def spelt(name: str) -> str:
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
            return name
        alias = next((a for a, own in aliases.items() if own == name), f"_column{len(aliases)}_")
        aliases[alias] = name
        return alias

    sides: list[list[str]] = [[]]
    mentioned = set(reserved)
    inside_call: list[bool] = []  # for each open bracket, whether it holds Python
    for match in _TOKEN.finditer(text):
        token, name = match[0], match["quoted"] or match["ticked"] or match["name"]
        if token == "~" and not inside_call:
            sides.append([])
            continue
        if name is not None:
            mentioned.add(name)
            is_keyword = re.match(r"\s*=(?!=)", text[match.end() : match.end() + 20])
            token = (
                spelt(name) if not match["name"] or (name in columns and not is_keyword) else token
            )
        elif token in "([{":
            after_name = bool(sides[-1]) and re.search(r"[\w)\]]$", sides[-1][-1])
            inside_call.append(token != "(" or bool(after_name) or any(inside_call))
            if len(inside_call) > MAX_DEPTH:
                raise InputError(f"The formula nests brackets more than {MAX_DEPTH} deep.")
        elif token in ")]}":
            if not inside_call:
                raise InputError(f"The formula has a '{token}' that closes nothing.")
            inside_call.pop()
        elif token == "^" and (any(inside_call) or len(sides) == 1):
            token = "**"  # as in R; Python would take it for exclusive or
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
    others = (
        f"({' + '.join(spelt(name) for name in columns if name not in mentioned) or 1})"
        if "." in sides[1]
        else ""
    )
    return "".join(sides[0]).strip(), "".join(
        others if token == "." else token for token in sides[1]
    )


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
    """me(), s(), spatial() and offset() are whole terms, and never parts of others."""
    for term in formula.terms:
        for expr in term:
            if len(term) > 1 and (name := call_name(formula.factors[expr])) in SPECIAL:
                raise InputError(
                    f"{name}() cannot be part of an interaction, as in "
                    f"{formula.label(':'.join(term))}."
                )
    for root in (formula.response, *formula.factors.values()):
        allowed = [] if root is formula.response else [root]
        allowed += root.args[:1] if isinstance(root, ast.Call) and call_name(root) == "s" else []
        for node in ast.walk(root):
            if (name := call_name(node)) in SPECIAL and not (
                node is root in allowed or (node in allowed and name == "me")
            ):
                hint = " Transform the readings, as in me(log(w), ...), or use degree=." * (
                    name == "me"
                )
                raise InputError(
                    f"{name}() cannot be in the response or inside a function, as in "
                    f"{formula.label(root)}.{hint}"
                )
