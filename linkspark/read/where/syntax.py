"""Reading a condition in Spark SQL, as far as it can be tested in process. Every operator becomes a call."""

import re
from decimal import Decimal
from typing import Any

from linkspark.errors import InputError
from linkspark.frozen import frozen

_TOKEN = re.compile(
    r"""(?P<space>\s+|--[^\n]*|/\*.*?\*/)
    |(?P<text>[rR]'[^']*'|[rR]"[^"]*"|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    |(?P<quoted>`(?:[^`]|``)*`)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?[dDlL]?(?![\w.]))
    |(?P<word>\w+)
    |(?P<sign><=>|<>|[<>!=]=|\|\||.)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPES = {"0": "\0", "b": "\b", "n": "\n", "r": "\r", "t": "\t", "Z": "\x1a", "%": "\\%", "_": "\\_"}
_COMPARISONS = {"==": "=", "<>": "!="} | {sign: sign for sign in ("=", "!=", "<", "<=", ">", ">=", "<=>")}
_ARITHMETIC = (("+", "-", "||"), ("*", "/", "%", "div"))
"""From the loosest to the tightest."""
_MOST_DEPTH = 40


@frozen
class Name:
    name: str


@frozen
class Literal:
    value: Any


@frozen
class Call:
    function: str
    arguments: tuple["Node", ...]


Node = Name | Literal | Call


def refusal(cause: str) -> InputError:
    return InputError(
        f"The where condition cannot be tested in process: {cause}. It is Spark SQL, all of which works on Spark. "
        "Otherwise filter the rows beforehand."
    )


def parse(condition: str) -> Node:
    parser = _Parser(condition)
    tree = parser.expression()
    parser.expect("")
    return tree


def names_in(node: Node) -> list[str]:
    if isinstance(node, Call):
        return [name for argument in node.arguments for name in names_in(argument)]
    return [node.name] if isinstance(node, Name) else []


def _call(function: str, *arguments: Node) -> Call:
    return Call(function, arguments)


class _Parser:
    """Each method reads one level of Spark's grammar, from the loosest to the tightest."""

    def __init__(self, condition: str) -> None:
        found = [(str(token.lastgroup), token[0]) for token in _TOKEN.finditer(condition)]
        self._tokens = [("end", ""), *reversed([token for token in found if token[0] != "space"])]
        self._depth = 0

    def _take(self, *words: str) -> str | None:
        """The next token, if it is one of these."""
        word = self._tokens[-1][1].lower()
        if word in words:
            self._tokens.pop()
            return word
        return None

    def expect(self, word: str) -> None:
        if self._take(word) is None:
            raise self._unexpected()

    def _unexpected(self) -> InputError:
        text = self._tokens[-1][1]
        hint = " (write AND, OR and NOT)" if text in ("&", "|", "~") else ""
        return refusal(f"{text!r} is not understood where it stands{hint}" if text else "it ends too soon")

    def expression(self) -> Node:
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            raise refusal("it is nested too deeply")
        alternatives = [self._conjunction()]
        while self._take("or"):
            alternatives.append(self._conjunction())
        self._depth -= 1
        return _call("or", *alternatives) if alternatives[1:] else alternatives[0]

    def _conjunction(self) -> Node:
        parts = [self._negation()]
        while self._take("and"):
            parts.append(self._negation())
        return _call("and", *parts) if parts[1:] else parts[0]

    def _negation(self) -> Node:
        return _call("not", self._negation()) if self._take("not", "!") else self._predicate()

    def _predicate(self) -> Node:
        value = self._comparison()
        is_test = self._take("is")
        is_negated = self._take("not")
        found = self._after_is(value) if is_test else self._membership(value)
        if found is None and (is_test or is_negated):
            raise self._unexpected()
        return _call("not", found) if found and is_negated else found or value

    def _after_is(self, value: Node) -> Node | None:
        if self._take("null", "unknown"):
            return _call("isnull", value)
        if truth := self._take("true", "false"):
            return _call("<=>", value, Literal(truth == "true"))
        if self._take("distinct"):
            self.expect("from")
            return _call("not", _call("<=>", value, self._comparison()))
        return None

    def _membership(self, value: Node) -> Node | None:
        if self._take("between"):
            low = self._comparison()
            self.expect("and")
            return _call("and", _call(">=", value, low), _call("<=", value, self._comparison()))
        if self._take("in"):
            self.expect("(")
            return _call("in", value, *self._arguments())
        if function := self._take("like", "ilike", "rlike", "regexp"):
            return _call(function, value, self._comparison())
        return None

    def _comparison(self) -> Node:
        left = self._arithmetic()
        while sign := self._take(*_COMPARISONS):
            left = _call(_COMPARISONS[sign], left, self._arithmetic())
        return left

    def _arithmetic(self, level: int = 0) -> Node:
        if level == len(_ARITHMETIC):
            sign = self._take("+", "-")
            return _call(sign, Literal(0), self._arithmetic(level)) if sign else self._primary()
        left = self._arithmetic(level + 1)
        while sign := self._take(*_ARITHMETIC[level]):
            left = _call(sign, left, self._arithmetic(level + 1))
        return left

    def _arguments(self) -> list[Node]:
        """After the opening bracket."""
        arguments = [self.expression()]
        while self._take(","):
            arguments.append(self.expression())
        self.expect(")")
        return arguments

    def _primary(self) -> Node:
        if self._take("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self._tokens[-1][0] in ("sign", "end"):
            raise self._unexpected()
        kind, text = self._tokens.pop()
        if kind == "quoted":
            return Name(text[1:-1].replace("``", "`"))
        if kind == "word":
            return self._after_word(text)
        return Literal(_number(text.lower()) if kind == "number" else _text(text))

    def _after_word(self, text: str) -> Node:
        word, (next_kind, next_text) = text.lower(), self._tokens[-1]
        if word in ("null", "true", "false"):
            return Literal(None if word == "null" else word == "true")
        if word in ("date", "timestamp", "timestamp_ntz") and next_kind == "text":
            return _call("cast", self._primary(), Literal(word))
        if word == "case" and (next_kind != "sign" or next_text == "("):
            return self._case()
        if not self._take("("):
            return Name(text)
        if word not in ("cast", "try_cast"):
            return _call(word) if self._take(")") else _call(word, *self._arguments())
        value = self.expression()
        self.expect("as")
        if self._tokens[-1][0] != "word":
            raise self._unexpected()
        target = self._tokens.pop()[1].lower()
        self.expect(")")
        return _call(word, value, Literal(target))

    def _case(self) -> Node:
        subject = None if self._tokens[-1][1].lower() == "when" else self.expression()
        branches = []
        while self._take("when"):
            test = self.expression()
            self.expect("then")
            branches.append((_call("=", subject, test) if subject else test, self.expression()))
        found = self.expression() if self._take("else") else Literal(None)
        self.expect("end")
        for test, value in reversed(branches):
            found = _call("if", test, value, found)
        return found


def _number(text: str) -> int | float | Decimal:
    """0.1 is exact, and 1e-1 is not."""
    digits = text.rstrip("dl")
    if "e" in text or text.endswith("d") or len(digits) > 38:
        return float(digits)
    return int(digits) if "." not in text and int(digits) < 2**63 else Decimal(digits)


def _text(quoted: str) -> str:
    def unescaped(found: re.Match[str]) -> str:
        code = found[1]
        if len(code) > 1:
            return chr(int(code[1:], 16) if code[0] in "uU" else int(code, 8))
        return _ESCAPES.get(code, code)

    if quoted[0] in "rR":
        return quoted[2:-1]
    return re.sub(r"\\(u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5}|[01][0-7]{2}|.)", unescaped, quoted[1:-1], flags=re.DOTALL)
