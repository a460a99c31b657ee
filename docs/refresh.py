"""Run pages of the manual, and rewrite their output and pictures: python docs/refresh.py docs/flights.md

An `output` block holds what the block of code before it prints. A picture is replaced if the page's code
saves a file of its name. tests/project/test_docs.py runs the pages through this module too.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
INTERPRETERS = {"r": ["Rscript"], "sh": ["bash", "-e"]}

_NUMBER = re.compile(r"((?:(?<!\w)-)?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
_OF_THE_MACHINE = re.compile(r"^(Versions|Back ends)\b.*\n( +\S.*\n)*", re.MULTILINE)
# Another BLAS moves an optimiser's last step, and turns the seeded draws behind p-values and bands.
_ABSOLUTE, _RELATIVE = 0.01, 0.03


def run(text: str) -> str:
    """Run a page's code in the current folder, and return the page with fresh output."""
    names: dict[str, Any] = {}
    printed = ""

    def refreshed(block: re.Match[str]) -> str:
        nonlocal printed
        language, code = block.groups()
        if language == "output":
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            return f"```output\n{lines}```"
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(code, names)
            printed = stream.getvalue()
        elif language in INTERPRETERS:
            printed = _run_script(INTERPRETERS[language], code)
        return block[0]

    try:
        return BLOCK.sub(refreshed, text)
    finally:
        plt.close("all")


def _run_script(interpreter: list[str], code: str) -> str:
    Path("block").write_text(code, encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [*interpreter, "block"], capture_output=True, text=True, env=os.environ | {"PATH": path}
    )
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    return done.stdout


def outputs(text: str) -> list[str]:
    return [body for language, body in BLOCK.findall(text) if language == "output"]


def pictures(text: str) -> list[str]:
    """The pictures that a page both saves and shows."""
    shown = re.findall(r"!\[.*?\]\((.+?)\)", text)
    return [name for name in shown if f'savefig("{Path(name).name}"' in text]


def agree(shown: str, printed: str) -> bool:
    """Whether two outputs have the same words and whole numbers, and about the same other numbers."""
    first, second = (_NUMBER.split(_OF_THE_MACHINE.sub("", text)) for text in (shown, printed))
    if [words.split() for words in first[::2]] != [words.split() for words in second[::2]]:
        return False
    return all(map(_close, first[1::2], second[1::2]))


def _close(first: str, second: str) -> bool:
    decimals = max(len(text.partition(".")[2]) for text in (first, second))
    x, y = (float(text.replace(",", "")) for text in (first, second))
    return abs(x - y) <= (max(_ABSOLUTE, 10.0**-decimals) + _RELATIVE * abs(x) if decimals else 0)


def refresh(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = run(page.read_text(encoding="utf-8"))
        for name in pictures(text):
            shutil.copyfile(Path(name).name, page.parent / name)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    plt.switch_backend("agg")
    for argument in sys.argv[1:]:
        refresh(Path(argument).resolve())
