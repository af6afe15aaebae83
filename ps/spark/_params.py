"""What estimators and models share in handling MLlib's parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from pyspark.ml.param import Param

Class = TypeVar("Class", bound=type)


def with_setters(cls: Class) -> Class:
    """Give a class `setRegParam` and the like. MLlib's lists of parameters have only getters."""
    for name in dir(cls):
        setter = f"set{name[0].upper()}{name[1:]}"
        if isinstance(getattr(cls, name, None), Param) and not hasattr(cls, setter):
            setattr(cls, setter, _setter_of(name))
    return cls


def _setter_of(name: str) -> Callable[[Any, Any], Any]:
    def setter(self: Any, value: Any) -> Any:
        return self._set(**{name: value})

    setter.__doc__ = f"Sets the value of :py:attr:`{name}`."
    return setter


def with_params_of(ours: Any, twin: Any) -> Any:
    """Hand our parameters to one of MLlib's stages, and on to the JVM, which checks them."""
    ours._copyValues(twin)._transfer_params_to_java()  # noqa: SLF001
    return twin
