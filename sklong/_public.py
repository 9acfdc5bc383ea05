"""A lasting import path for each public class."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

T = TypeVar("T", bound=type)


def public(package: str) -> Callable[[T], T]:
    """Give a class that `package` exports a path that does not change when its file moves.

    Pickles and skops files name a class by its ``__module__``, which must therefore not be private, while
    ``inspect.getsource`` looks for the class in that module's file. So the class gets a module of its own, such as
    ``sklong.geeclassifier``, which holds only the class and points at the file that defines it.
    """

    def decorate(cls: T) -> T:
        home = ModuleType(f"{package}.{cls.__name__.lower()}")
        vars(home).update({"__file__": sys.modules[cls.__module__].__file__, "__all__": [cls.__name__]})
        setattr(home, cls.__name__, cls)
        sys.modules[home.__name__] = home
        first_line = vars(cls).get("__firstlineno__")  # Python 3.13 forgets it when __module__ is set
        cls.__module__ = home.__name__
        if first_line is not None:
            cls.__firstlineno__ = first_line  # type: ignore[attr-defined]
        return cls

    return decorate
