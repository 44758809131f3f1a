"""Frozen dataclasses that cost nothing to define.

`@dataclass(frozen=True)` compiles up to six methods for each class, which adds up to a sixth of the time in which a
small study is solved. Here the classes share their methods. Public classes, which users may extend, do not use this.
"""

from collections.abc import Callable
from dataclasses import MISSING, FrozenInstanceError, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def frozen(cls: type[T]) -> type[T]:
    """As `@dataclass(frozen=True, eq=False)`."""
    cls.__doc__ = cls.__doc__ or cls.__name__  # Or `dataclass` inspects the class to make one up.
    dataclass(cls, init=False, repr=False, eq=False)
    return _with(cls, __init__=_initialiser(cls), __repr__=_shown, __setattr__=_refuse, __delattr__=_refuse)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen_value(cls: type[T]) -> type[T]:
    """As `@dataclass(frozen=True)`: instances with equal fields are equal."""
    return _with(frozen(cls), __eq__=_equal, __hash__=lambda self: hash(_values(self)))


def _with(cls: type[T], **methods: Callable[..., Any]) -> type[T]:
    for name, method in methods.items():
        setattr(cls, name, method)
    return cls


def _initialiser(cls: Any) -> Callable[..., None]:
    defaults = {one.name: one.default for one in fields(cls)}
    factories = {one.name: one.default_factory for one in fields(cls) if one.default_factory is not MISSING}
    needed = {name for name, default in defaults.items() if default is MISSING and name not in factories}
    finish = getattr(cls, "__post_init__", None)

    def initialise(self: Any, /, *values: Any, **named: Any) -> None:
        if len(values) == len(defaults) and not named:
            vars(self).update(zip(defaults, values))  # noqa: B905
        else:
            given = dict(zip(defaults, values), **named) if values else named  # noqa: B905
            if len(given) != len(values) + len(named) or not needed <= given.keys() <= defaults.keys():
                raise TypeError(
                    f"{cls.__name__} takes ({', '.join(defaults)}), not {len(values)} values and {[*named]}"
                )
            vars(self).update(defaults, **given)
            for name in factories.keys() - given.keys() if factories else ():
                vars(self)[name] = factories[name]()
        if finish:
            finish(self)

    return initialise


def _values(self: Any) -> tuple[Any, ...]:
    return tuple(getattr(self, one.name) for one in fields(self))


def _equal(self: Any, other: Any) -> bool:
    return _values(self) == _values(other) if type(other) is type(self) else NotImplemented


def _shown(self: Any) -> str:
    listed = (f"{one.name}={getattr(self, one.name)!r}" for one in fields(self) if one.repr)
    return f"{type(self).__qualname__}({', '.join(listed)})"


def _refuse(self: Any, name: str, value: Any = None) -> None:
    raise FrozenInstanceError(f"cannot change field {name!r}")
