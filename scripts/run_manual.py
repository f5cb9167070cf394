"""Runs the manual's examples in a notebook kernel, and writes their output under them.

Every block fenced as `python` is a cell; one fenced as `py` is only shown. A tutorial is also
saved as a notebook in examples/.
"""

import argparse
import base64
import os
import re
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from itertools import zip_longest
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode, v4

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<text>.*?)```\n)?"
    r"(?P<images>(?:\n!\[[^\n]*\)\n)*)",
    re.DOTALL,
)
NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*)")
CELL_FILE = re.compile(r"^\S+\.py:\d+: (?=\w+Warning)", re.MULTILINE)  # a temporary one
RAISED = re.compile(r"SvyeffWarning: (.*)\n(?:  .*\n)?")  # with the line that raised it
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def as_notebook(page: Path) -> NotebookNode:
    def relinked(link: re.Match[str]) -> str:
        return f"]({Path(os.path.relpath(page.parent / link[1], ROOT / 'examples')).as_posix()}"

    parts, cells = EXAMPLE.split(page.read_text(encoding="utf-8")), []
    for prose, code in zip_longest(parts[::4], parts[1::4]):
        if prose.strip():
            cells.append(
                v4.new_markdown_cell(re.sub(r"\]\(([\w./-]+\.md)", relinked, prose.strip()))
            )
        if code:
            cells.append(v4.new_code_cell(code.rstrip()))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    return v4.new_notebook(cells=cells)


def executed(page: Path) -> NotebookNode:
    notebook = as_notebook(page)
    inline = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
    client.extra_arguments = ["--log-level=ERROR"]
    client.execute(env=inline)
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":
            output.text = CELL_FILE.sub("", output.text)
    notebook.metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}}
    return notebook


def shown_by(cell: NotebookNode) -> tuple[str, list[bytes]]:
    """A page leaves out a warning that the summary under it repeats."""
    texts, images = [], []
    others = (output for output in cell.outputs if output.get("name") != "stderr")
    printed = "".join(o.get("text") or o.data.get("text/plain", "") for o in others)

    def unless_repeated(raised: re.Match[str]) -> str:
        return "" if "".join(raised[1].split()) in "".join(printed.split()) else raised[0]

    for output in cell.outputs:
        if "image/png" in output.get("data", {}):
            images.append(base64.b64decode(output.data["image/png"]))
        elif output.get("name") == "stderr":  # warnings, which a notebook would wrap
            lines = RAISED.sub(unless_repeated, output.text).splitlines()
            texts += [part for line in lines for part in textwrap.wrap(line, 80)]
        else:
            texts += (output.get("text") or output.data["text/plain"]).splitlines()
    return "".join(f"{line.rstrip()}\n" for line in texts), images


def agrees(old: str, new: str) -> bool:
    """The same words, and numbers that differ at most in a last digit, as machines do."""
    ours, theirs = (NUMBER.split(text) for text in (old, new))
    if [part.split() for part in ours[::2]] != [part.split() for part in theirs[::2]]:
        return False
    for pair in zip(ours[1::2], theirs[1::2], strict=True):
        first, second = (float(number.replace(",", "")) for number in pair)
        unit = 10.0 ** -len(pair[0].partition(".")[2]) if "." in pair[0] else 0
        if abs(first - second) > 1.5 * unit:
            return False
    return True


def refresh(page: Path, write: bool) -> list[str]:
    """The code of each example whose output was out of date."""
    notebook, stale, drawn = executed(page), [], 0
    cells = (cell for cell in notebook.cells if cell.cell_type == "code")

    def with_output(example: re.Match[str]) -> str:
        nonlocal drawn
        text, images = shown_by(next(cells))
        captions = re.findall(r"!\[(.*)\]\(", example["images"])
        if not agrees(example["text"] or "", text) or len(captions) != len(images):
            stale.append(example["code"])
        parts = [f"```python\n{example['code']}```\n", *[f"```text\n{text}```\n"] * bool(text)]
        for image, caption in zip(images, [*captions, *["Plot"] * len(images)], strict=False):
            path = FIGURES / f"{page.stem}-{(drawn := drawn + 1)}.png"
            parts.append(f"![{caption}]({Path(os.path.relpath(path, page.parent)).as_posix()})\n")
            if write:
                path.write_bytes(image)
        return "\n".join(parts)

    text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
    if write:
        page.write_text(text, encoding="utf-8")
        if page.parent.name == "tutorials":
            nbformat.write(notebook, ROOT / "examples" / f"{page.stem}.ipynb")
    return stale


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="all of them by default")
    parser.add_argument("--check", action="store_true", help="fail on stale output; write nothing")
    given = parser.parse_args()
    pages = given.pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    pages = [page.resolve() for page in pages if EXAMPLE.search(page.read_text(encoding="utf-8"))]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = list(pool.map(lambda page: refresh(page, not given.check), pages))
    if given.check and any(found):
        for page, stale in zip(pages, found, strict=True):
            for code in stale:
                print(f"{page.relative_to(ROOT)} has stale output under:\n{code}")
        sys.exit("Run python scripts/run_manual.py, and read the text beside what changed.")


if __name__ == "__main__":
    main()
