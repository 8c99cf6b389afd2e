"""The command line. Exit status: 0 done, 1 a check did not pass or a claim was refuted, 2 bad input or a refusal."""

import sys

from derive.errors import RuinlabError, internal_error
from ruinlab.cli.commands import app


def main() -> None:
    # JSON, LaTeX and HTML are read by programs, which expect UTF-8 whatever the terminal's code page.
    is_document = any(word.startswith(("--json", "--format")) for word in sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(
                encoding="utf-8" if is_document and stream is sys.stdout else None, errors="backslashreplace"
            )
    try:
        app(prog_name="ruinlab")
    except Exception as error:
        sys.stdout.flush()
        print(f"ruinlab: {error if isinstance(error, RuinlabError) else internal_error(error)}", file=sys.stderr)
        sys.exit(2)
