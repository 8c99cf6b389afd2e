"""A manuscript's text, with its inputs read and its simple macros expanded."""

import re
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from derive.errors import RuinlabError, shortened

LARGEST, MOST_FILES, DEEPEST_MACRO, LONGEST_EXPANSION = 2_000_000, 100, 20, 20_000
_COMMENT = re.compile(r"(?<!\\)((?:\\\\)*)%.*")
_HIDDEN = re.compile(
    r"\\begin\{(comment|verbatim\*?|lstlisting)\}.*?(?:\\end\{\1\}|\Z)|\\iffalse\b.*?(?:\\fi\b|\Z)", re.S
)
_INPUT = re.compile(r"\\(?:input|include)\s*\{([^{}]*)\}")
_DEFINITION = re.compile(
    r"\\(?:(?:re)?newcommand|providecommand|(?P<operator>DeclareMathOperator))\*?\s*\{?\s*(?P<name>\\[A-Za-z]+)\s*\}?\s*"
    r"(?:\[(?P<count>\d)\]\s*)?(?:\[(?P<default>[^\]]*)\]\s*)?(?=\{)|\\def\s*(?P<plain>\\[A-Za-z]+)\s*(?P<marks>(?:#\d)*)\s*(?=\{)"
)
_COMMAND = re.compile(r"\\[A-Za-z]+|\\.", re.S)


@dataclass(frozen=True)
class Macro:
    count: int
    # Of an optional first argument.
    default: str | None
    body: str


def group_at(text: str, start: int) -> tuple[str, int]:
    """The argument that begins at `start`, without its braces, and where it ends."""
    while text[start : start + 1].isspace():
        start += 1
    if text[start : start + 1] != "{":
        single = _COMMAND.match(text, start)
        return (single[0], single.end()) if single else (text[start : start + 1], start + 1)
    depth = 0
    for token in re.compile(r"\\.|[{}]", re.S).finditer(text, start, start + LONGEST_EXPANSION):
        if (depth := depth + (token[0] == "{") - (token[0] == "}")) == 0:
            return text[start + 1 : token.start()], token.end()
    raise RuinlabError("a brace is not closed.")


class Source:
    def __init__(self, path: Path, read: Callable[[Path], str]) -> None:
        self._folder, self._read = path.resolve().parent, read
        # Each stretch of the text: where it starts, its file, and its first line there.
        self._stretches: list[tuple[int, str, int]] = []
        self.text, self._files, self.skipped = "", 0, dict[str, str]()
        self._take(path.resolve(), ())
        self._macros: dict[str, Macro] = {}
        self._collect_macros()

    def _take(self, path: Path, parents: tuple[Path, ...]) -> None:
        self._files += 1
        if self._files > MOST_FILES or len(self.text) + path.stat().st_size > LARGEST:
            raise RuinlabError(f"a manuscript may have {MOST_FILES} files, and {LARGEST:,} characters in all.")
        text = _HIDDEN.sub(lambda match: "\n" * match[0].count("\n"), _COMMENT.sub(r"\1", self._read(path)))
        name, start = path.relative_to(self._folder).as_posix() if parents else "", 0
        for match in (*_INPUT.finditer(text), None):
            self._stretches.append((len(self.text), name, 1 + text.count("\n", 0, start)))
            self.text += text[start : match.start() if match else None] + " "
            if match is not None:
                start = match.end()
                self._follow(match[1].strip(), (*parents, path))

    def _follow(self, name: str, parents: tuple[Path, ...]) -> None:
        label = f"input {shortened(name)}"
        try:
            path = (self._folder / (name if name.endswith(".tex") else f"{name}.tex")).resolve()
            if not path.is_relative_to(self._folder):
                self.skipped[label] = "it lies outside the manuscript's folder, and was not read."
            elif path in parents or not path.is_file():
                self.skipped[label] = "it includes itself." if path in parents else "there is no such file."
            else:
                self._take(path, parents)
        except (OSError, ValueError):
            self.skipped[label] = "it cannot be read."

    def _collect_macros(self) -> None:
        """A definition is blanked out, so that a display inside it is not taken for one of the paper's."""
        kept, position = [], 0
        while match := _DEFINITION.search(self.text, position):
            body, end = group_at(self.text, match.end())
            count = int(match["count"] or 0) or len(match["marks"] or "") // 2
            body = rf"\operatorname{{{body}}}" if match["operator"] else body
            self._macros[match["name"] or match["plain"]] = Macro(count, match["default"], body)
            kept += [self.text[position : match.start()], re.sub(r"[^\n]", " ", self.text[match.start() : end])]
            position = end
        self.text = "".join(kept) + self.text[position:]

    def environment_macros(self) -> dict[str, str]:
        r"""Those that only open or close an environment, as \be often does."""
        pattern = r"\s*\\(begin|end)\{\w+\*?\}\s*"
        return {name: macro.body.strip() for name, macro in self._macros.items() if re.fullmatch(pattern, macro.body)}

    def place(self, position: int) -> str:
        start, name, line = self._stretches[bisect_right(self._stretches, position, key=lambda stretch: stretch[0]) - 1]
        return f"line {line + self.text.count(chr(10), start, position)}" + f" of {name}" * bool(name)

    def expanded(self, text: str) -> str:
        for _ in range(DEEPEST_MACRO):
            if not any(command in self._macros for command in _COMMAND.findall(text)):
                return text
            text = self._expanded_once(text)
        raise RuinlabError(f"its macros go deeper than {DEEPEST_MACRO} levels.")

    def _expanded_once(self, text: str) -> str:
        written, position = "", 0
        while command := _COMMAND.search(text, position):
            written, position = written + text[position : command.start()], command.end()
            if (macro := self._macros.get(command[0])) is None:
                written += command[0]
                continue
            arguments = []
            if macro.default is not None:
                optional = re.compile(r"\s*\[([^\]]*)\]").match(text, position)
                arguments, position = ([optional[1]], optional.end()) if optional else ([macro.default], position)
            while len(arguments) < macro.count:
                argument, position = group_at(text, position)
                arguments.append(argument)
            body = macro.body
            for number, argument in enumerate(arguments, 1):
                body = body.replace(f"#{number}", f" {argument} ")
                if len(body) > LONGEST_EXPANSION:
                    break
            if len(written := f"{written} {body} ") > LONGEST_EXPANSION:
                raise RuinlabError(f"its macros expand to more than {LONGEST_EXPANSION:,} characters.")
        return written + text[position:]
