"""A Griffe extension for `make docs`."""

import re

import griffe


class Examples(griffe.Extension):
    """Griffe shows doctests as code only under "Examples:", and the docstrings say "Example:"."""

    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
