"""What MkDocs needs beyond its settings: mathematics, the experiments' pages, and docstrings."""

import html
import importlib
import inspect
import re
from pathlib import Path

import griffe
import ziamath
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pymdownx.slugs import slugify

import sandjax as sj
from sandjax.studies import designs

ROOT = Path(__file__).parents[2]


def on_config(config):
    """Give headings the anchors that they have in the repository."""
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")


def on_files(files, config):
    """Add a font for the mathematics, and the experiments' reports, to which the manual links."""
    font = Path(ziamath.__file__).parent / "fonts" / "STIXTwoMath-Regular.ttf"
    files.append(File.generated(config, "math.ttf", abs_src_path=str(font)))
    for path in sorted(ROOT.glob("experiments/*/*")):
        if path.suffix in (".md", ".png"):
            name = path.relative_to(ROOT).as_posix()
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))


def on_page_markdown(markdown, **_):
    """On the site, those reports are inside the manual and not beside it."""
    return markdown.replace("](../../experiments/", "](../experiments/").replace(
        "](../../docs/", "](../../"
    )


def on_page_content(content, **_):
    """Typeset the mathematics as MathML, which a browser shows with no script or network."""
    # A table needs its pipes escaped in the repository, and here the backslash would show.
    content = content.replace(r"\|", "|")

    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "[" else "inline")

    return re.sub(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]]', typeset, content, flags=re.S)


class Docstrings(griffe.Extension):
    """Show docstrings as `help()` does, and leave the arrays' shape annotations to the source."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = re.sub(
                r"^>>>.*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.M
            )
            text = re.sub(r"^Returns:\n +", "**Returns:** ", text, flags=re.M)
            # Griffe would take the second name in "p, q: the orders" for a type.
            shared = r"^    \w+(, \w+)+:"
            obj.docstring.value = re.sub(shared, _unbroken, text, flags=re.M)
        if obj.is_function:
            obj.returns = None
            for parameter in obj.parameters:
                parameter.annotation = None
                if re.match(r"[A-Z_]{2}", text := str(parameter.default)):
                    module = importlib.import_module(obj.module.path)
                    parameter.default = _shown(eval(text, vars(module)))
        if obj.is_attribute:
            obj.annotation = obj.value = None

    def on_class(self, *, cls, **_):
        """Equinox writes most constructors when it runs, so they are not in the source."""
        made = getattr(sj, cls.name, None) or getattr(designs, cls.name, None)
        if made is None or made.__module__ != cls.module.path or issubclass(made, Exception):
            return
        own = cls.members.get("__init__")
        if own is not None and own.lineno:
            return
        given = inspect.signature(made).parameters
        parameters = griffe.Parameters(griffe.Parameter("self"), *map(_parameter, given.values()))
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def _unbroken(match):
    return match[0].replace(", ", ",\N{NO-BREAK SPACE}")


def _shown(default):
    """A default's value, and not the private name that the source gives it."""
    if isinstance(default, sj.Family | sj.Covariance):
        return f"{type(default).__name__}()"
    return repr(round(default, 12) if isinstance(default, float) else default).replace(
        "<factory>", "..."
    )


def _parameter(given):
    kind = griffe.ParameterKind[given.kind.name.lower()]
    default = None if given.default is given.empty else _shown(given.default)
    return griffe.Parameter(given.name, kind=kind, default=default)
