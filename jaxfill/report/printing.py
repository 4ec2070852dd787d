"""Text for a terminal. Names and texts come from files, and must not be able to steer it."""

from typing import TextIO


def printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def say(*lines: str, file: TextIO | None = None) -> None:
    print(printable("\n".join(lines)), file=file)
