"""Modules that load when they are first used, and not when they are imported.

The standard library's LazyLoader does not serve here: a later `import` statement sets it off.
"""

import sys
from functools import partial
from importlib.util import find_spec, module_from_spec
from typing import Any


def postpone(name: str, *functions: str) -> None:
    """Even importing one of `functions` by name does not load the module; calling it does."""
    spec = None if name in sys.modules else find_spec(name)
    if spec is None or (loader := spec.loader) is None:
        return
    module = sys.modules[name] = module_from_spec(spec)

    def loaded(attribute: str) -> Any:
        if vars(module).pop("__getattr__", None):
            loader.exec_module(module)
        return getattr(module, attribute)

    def call(function: str, /, *arguments: Any, **options: Any) -> Any:
        return loaded(function)(*arguments, **options)

    vars(module).update({function: partial(call, function) for function in functions}, __getattr__=loaded)
    package, _, child = name.rpartition(".")
    if package:
        setattr(sys.modules[package], child, module)
