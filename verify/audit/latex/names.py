"""Which of the known names a printed symbol stands for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from derive.errors import unknown
from derive.language.parser import FUNCTIONS
from verify.audit.latex.tokens import STARS, Token, ambiguous, spelled

LONGEST_NAME = 40


@dataclass
class Vocabulary:
    symbols: Collection[str]
    functions: Collection[str]
    # The states and the time, in which the unknown function is differentiated.
    coordinates: Collection[str] = ("x", "t")
    controls: Collection[str] = ()
    # Names that may be printed with the coordinates as arguments, as in q(t).
    processes: Collection[str] = ()
    # What a name means where nothing else claims it.
    defaults: Mapping[str, str] = field(default_factory=dict)
    # Whether c(x), for a constant c, is refused instead of being read as a product.
    is_wary: bool = False
    # mu_i, for a regime i, as mu[i].
    entries: Mapping[str, str] = field(default_factory=dict)
    # The variables of the integrals and sums, as they are met.
    bound: set[str] = field(default_factory=set)

    def is_function(self, name: str) -> bool:
        return name in self.functions or name in FUNCTIONS

    def matches(self, token: Token, mark: str = "") -> list[str]:
        """lambda_1 with a tilde may be lambda_1_tilde, lambda1_tilde, lambda_tilde_1, lambdatilde1 and so on."""
        base, index, accent = token.text, token.subscript, mark or token.accent
        letters = {base, *(chr(code) for code in range(0x391, 0x3CA) if base[1:] and spelled(chr(code)) == base)}
        forms = set()
        for order in ((index, accent), (accent, index)):
            names = set(letters)
            for part in filter(None, order):
                names = {name + joint + part for name in names for joint in ("", "_")}
            forms |= names
        found = sorted(form for form in forms if form in self.symbols or form in self.bound or self.is_function(form))
        # Papers write a process with the time as its index.
        return found or ([base] if index == "t" and not accent and base in self.processes else [])

    def name(self, token: Token) -> str:
        if len(found := self.matches(token)) > 1:
            raise ambiguous(f"{token.text} beside the names {' and '.join(found)}", rf"write \text{{{found[0]}}}")
        if not found and not token.accent and (entry := self.entries.get(f"{token.text}_{token.subscript}")):
            return entry
        written = token.text + token.subscript + f"_{token.accent}" * bool(token.accent)
        if not found and written not in self.defaults:
            raise unknown("name", written, self.symbols)
        return found[0] if found else self.defaults[written]

    def starred(self, token: Token) -> str | None:
        """A name of its own, or else the best value of a control."""
        if token.marks not in STARS:
            return None
        if found := self.matches(token, "star"):
            return found[0]
        if (plain := self.matches(token)) and plain[0] in self.controls:
            return f"policy.{plain[0]}"
        raise unknown("name", f"{token.text}{token.subscript}_star", self.symbols)

    def coordinates_in(self, subscript: str) -> list[str] | None:
        """xxv as x, x, v. None if it is no run of coordinates."""
        found, rest = [], subscript.replace("_", "")
        while rest:
            if not (
                first := max((c for c in self.coordinates if rest.startswith(c.replace("_", ""))), key=len, default="")
            ):
                return None
            found.append(first)
            rest = rest[len(first.replace("_", "")) :]
        return found

    def joined(self, tokens: list[Token]) -> list[Token]:
        """Runs of letters that spell a name, as one token."""
        joined: list[Token] = []
        while tokens:
            run = 0
            while run < min(len(tokens), LONGEST_NAME) and tokens[run].kind == "name" and len(tokens[run].text) == 1:
                run += 1
                if (last := tokens[run - 1]).lower is not None or last.upper is not None or last.accent:
                    break
            for length in range(run, 1, -1):
                word = replace(tokens[length - 1], text="".join(token.text for token in tokens[:length]))
                if not word.accent and self.matches(word):
                    if all(self.matches(token) for token in tokens[:length]):
                        mend = rf"write \text{{{word.text}}} or use \cdot"
                        raise ambiguous(f"'{word.text}', a name and also a product,", mend)
                    tokens = [word, *tokens[length:]]
                    break
            joined.append(tokens[0])
            tokens = tokens[1:]
        return joined
