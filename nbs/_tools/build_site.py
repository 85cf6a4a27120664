"""Build the site from _quarto.yml: with Quarto if it is installed, otherwise with pandoc.

The build fails on an unlisted notebook, on maths that pandoc cannot read, and on a broken link.
"""

import argparse
import base64
import html
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pypandoc
import yaml

TOOLS = Path(__file__).resolve().parent
READER = "markdown+tex_math_single_backslash-implicit_figures-citations-yaml_metadata_block"
ACCENTS = {"\u0302": "\u02c6", "\u0303": "\u02dc", "\u0308": "\u00a8"}  # hat, tilde, two dots


class SiteError(Exception):
    """The pages do not make a sound site."""


def sections(config):
    """Each section's title and its pages. A page outside any section has an empty title."""
    entries = config["website"]["sidebar"]["contents"]
    return [(e["section"], e["contents"]) if isinstance(e, dict) else ("", [e]) for e in entries]


def check_listed(root, pages):
    found = {path.relative_to(root) for path in (root / "nbs").rglob("*.ipynb")}
    found = {p.as_posix() for p in found if p.parent.name not in ("reports", ".ipynb_checkpoints")}
    if wrong := sorted(found ^ set(pages)):
        raise SiteError(f"_quarto.yml and nbs/ disagree about {', '.join(wrong)}.")


def raw(markup):
    return f"``````{{=html}}\n{markup}\n``````"


def output_html(output, image):
    data = output.get("data", {})
    if "image/png" in data:
        image.write_bytes(base64.b64decode(data["image/png"]))
        return f'<img src="{image.name}" alt="The figure that the code above draws">'
    text = output.get("text") or data.get("text/plain", "")
    # Sentences wrap; a table, whose columns are padded, scrolls.
    style = ' class="wrapped"' * ("   " not in text)
    return data.get("text/html") or f"<pre{style}>{html.escape(text)}</pre>"


def fold_label(code):
    """A folded cell's label, with the public names that it defines."""
    names = re.findall(r"^(?:def|class) ([A-Za-z]\w*)", code, re.M)
    if not names and re.match("import |from ", code):
        return "Library code: imports"
    listed = ", ".join(f"<code>{name}</code>" for name in names)
    return f"Library code: {listed}" if names else "Library code"


def mend_maths(page):
    """Pandoc's MathML as Chromium needs it: spacing accents, and room after an operator's name."""
    for combining, spacing in ACCENTS.items():
        page = page.replace(f'<mo accent="true">{combining}<', f'<mo stretchy="false">{spacing}<')
    page = page.replace("<mover>", '<mover accent="true">')
    operator = r"(?<=<mo>&#8289;</mo></mrow>)(?=<mi|<mn|<mrow><mi|<msu[bp]><mi|<mover)"
    return re.sub(operator, '<mspace width="0.17em"></mspace>', page)


def cell_markdown(cell, stem):
    """A cell as Markdown. Library code that is not the lesson, and solutions, are folded."""
    if cell.cell_type == "markdown":
        # MathML sizes a closing \Big bracket wrongly when it bears a power.
        text = re.sub(r"\\[Bb]ig([(\[])", r"\\left\1", cell.source)
        text = re.sub(r"\\[Bb]ig([)\]])", r"\\right\1", text)
        # Pandoc either refuses an equation's number or drops it.
        text = re.sub(r"\\tag\{(\w+)\}", r"\\qquad (\1)", text)
        return re.sub(r"(\]\([\w./-]+)\.(?:ipynb|md)([)#])", r"\1.html\2", text)
    directives = re.findall(r"^#\|\s*(\S+)", cell.source, re.M)
    code = re.sub(r"^#\|.*\n?", "", cell.source, flags=re.M).strip()
    if not code:
        return ""
    parts = [] if "echo:" in directives else [f"``````python\n{code}\n``````"]
    for number, output in enumerate(cell.outputs):
        shown = output_html(output, stem.with_name(f"{stem.name}-{cell.id}-{number}.png"))
        parts.append(raw(f'<div class="output">{shown}</div>'))
    if "export" in directives or "solution" in cell.metadata.get("tags", []):
        label = fold_label(code) if "export" in directives else "Solution"
        parts = [raw(f"<details><summary>{label}</summary>"), *parts, raw("</details>")]
    return "\n\n".join(parts)


def stage(root, pages, folder):
    """Write each page as Markdown, beside its pictures, and return the titles."""
    shutil.copytree(
        root / "nbs",
        folder / "nbs",
        ignore=lambda at, names: [
            n for n in names if n[0] in "._" or Path(n).suffix not in ("", ".png", ".md")
        ],
    )
    titles = {}
    for page in pages:
        stem = (folder / page).with_suffix("")
        cells = nbformat.read(root / page, as_version=4).cells
        text = "\n\n".join(cell_markdown(cell, stem) for cell in cells)
        stem.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
        titles[page] = re.search(r"^# (.*)", text, re.M)[1].replace("`", "")
    return titles


def navigation(config, titles, here):
    def link(page):
        target = os.path.relpath(Path(page).with_suffix(".html"), here.parent).replace(os.sep, "/")
        current = ' aria-current="page"' * (Path(page).with_suffix(".md") == here)
        return f'<a href="{target}"{current}>{html.escape(titles[page])}</a>'

    parts = []
    for number, (title, pages) in enumerate(sections(config)):
        links = "".join(map(link, pages))
        is_open = " open" * (number < 3 or "aria-current" in links)
        parts.append(
            f"<details{is_open}><summary>{title}</summary>{links}</details>" if title else links
        )
    return "".join(parts)


def with_pandoc(config, titles, folder, site):
    shutil.copytree(folder, site, ignore=shutil.ignore_patterns("*.md"))
    command = [
        pypandoc.get_pandoc_path(),
        "-f",
        READER,
        "--mathml",
        "--fail-if-warnings",
        "--wrap=none",
    ]
    command += ["--template", TOOLS / "site.html"]

    def render(source):
        page = source.relative_to(folder)
        title = titles.get(page.with_suffix(".ipynb").as_posix(), "panelnb")
        options = [
            "-M",
            f"pagetitle={title}",
            "-V",
            f"navigation={navigation(config, titles, page)}",
        ]
        done = subprocess.run([*command, *options, source], capture_output=True, encoding="utf-8")
        (site / page.with_suffix(".html")).write_text(mend_maths(done.stdout), encoding="utf-8")
        return f"{page}: {done.stderr}" if done.returncode else ""

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        if problems := "".join(pool.map(render, sorted(folder.rglob("*.md")))):
            raise SiteError(problems)
    (site / "index.html").write_text(
        '<meta http-equiv="refresh" content="0; url=nbs/index.html">\n'
    )


def with_quarto(root, folder, site):
    settings = (root / "_quarto.yml").read_text(encoding="utf-8").replace(".ipynb", ".md")
    (folder / "_quarto.yml").write_text(settings, encoding="utf-8")
    if subprocess.run(["quarto", "render"], cwd=folder).returncode:
        raise SiteError("Quarto failed. To build without it, add --pandoc.")
    shutil.copytree(folder / "_site", site)


class Links(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.targets, self.ids = [], {""}
        self.feed(page.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.targets += [
            urlsplit(value) for name, value in attributes if name in ("href", "src") and value
        ]
        self.ids |= {value for name, value in attributes if name == "id"}


def check_links(site):
    pages, broken = {page.resolve(): Links(page) for page in site.rglob("*.html")}, []
    for page, links in pages.items():
        for link in (link for link in links.targets if not link.scheme and not link.netloc):
            base = site if link.path.startswith("/") else page.parent
            target = (base / unquote(link.path).lstrip("/")).resolve() if link.path else page
            if not target.exists() or (
                target in pages and unquote(link.fragment) not in pages[target].ids
            ):
                broken.append(f"{page.name} has a broken link to {link.geturl()}")
    if broken:
        raise SiteError("\n".join(broken))


def build(root, pandoc):
    config = yaml.safe_load((root / "_quarto.yml").read_text(encoding="utf-8"))
    pages = [page for _, own in sections(config) for page in own]
    check_listed(root, pages)
    with tempfile.TemporaryDirectory() as scratch:
        folder, site = Path(scratch, "pages"), Path(scratch, "site")
        titles = stage(root, pages, folder)
        if shutil.which("quarto") and not pandoc:
            with_quarto(root, folder, site)
        else:
            with_pandoc(config, titles, folder, site)
        check_links(site)
        shutil.rmtree(root / "_site", ignore_errors=True)
        shutil.copytree(site, root / "_site")
    print(f"Wrote {len(pages)} pages. Open {root / '_site/nbs/index.html'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pandoc", action="store_true", help="even if Quarto is installed")
    parser.add_argument("--root", type=Path, default=TOOLS.parents[1], help="the project's folder")
    try:
        build(**vars(parser.parse_args()))
    except SiteError as error:
        sys.exit(str(error))
