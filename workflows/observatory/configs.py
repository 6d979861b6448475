"""Config files as editors save them."""

import codecs
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def readable_configs(argv: Sequence[str] | None) -> Iterator[list[str]]:
    """The command line, with a plain copy of each config that has a byte-order mark.

    TOAST's TOML and JSON readers stop at such a mark.
    """
    words, after_config = list(sys.argv[1:] if argv is None else argv), False
    with tempfile.TemporaryDirectory() as folder:
        for i, word in enumerate(words):
            option, _, value = word.partition("=") if word.startswith("--") else ("", "", word)
            after_config = option == "--config" if option else after_config
            if after_config and value and Path(value).is_file():
                content = Path(value).read_bytes()
                for mark, encoding in _MARKS.items():
                    if content.startswith(mark):
                        plain = Path(folder, f"{i}_{Path(value).name}")
                        plain.write_bytes(content.decode(encoding).encode())
                        words[i] = f"{option}={plain}" if option else str(plain)
        yield words
