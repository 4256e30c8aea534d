"""`jaxmeta.tune`, whose libraries are an extra."""

import importlib.util
from typing import TYPE_CHECKING

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design, Specification, load
from jaxmeta.files.text import FilePath
from jaxmeta.structure.parameters import require_single
from jaxmeta.structure.sheet import require_drawn

if TYPE_CHECKING:
    from jaxmeta.page.server import Page


def tune(design: Design | FilePath | None = None, *, port: int = 0) -> "Page":
    """Serve a page on 127.0.0.1 in which a design is built and tuned. Returns it, with `.url` and `.stop()`.

    Args:
        design: A design or a specification, or its file. Without one the stack starts empty.
        port: By default, any that is free.
    """
    if importlib.util.find_spec("bokeh") is None:
        raise InputError('the page needs an extra: pip install "jaxmeta[tune]".')
    from jaxmeta.page.server import serve

    own = design if design is None or isinstance(design, Design) else load(design)
    if own is not None and not isinstance(own, Specification):
        require_drawn(*own.stack.items)
        require_single(own.stack, own.theta, own.phi)
    return serve(own, port)
