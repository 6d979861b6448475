"""An operator that refuses misspelt traits, and traits that forgive letter case."""

import difflib
import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from toast.ops import Operator
from toast.traits import Float, Int, List, TraitError, Unicode
from toast.utils import Logger

from ...observations.toast_internals import is_pipeline
from ...solve.cooling import Cooling
from .text import Entry, as_text, is_number


class StrictOperator(Operator):
    """TOAST ignores an unknown keyword, which would leave a default silently in force."""

    API = Int(0, help="Internal interface version for this operator")

    def __init__(self, **kwargs: Any) -> None:
        traits = self.class_traits()
        for key, value in kwargs.items():
            if key not in traits:
                raise self._unknown(key)
            if type(traits[key]) is Unicode:
                kwargs[key] = as_text(value)
        super().__init__(**kwargs)

    def __setattr__(self, key: str, value: Any) -> None:
        known = key.startswith("_") or hasattr(type(self), key) or key in vars(self)
        if not known and key != "notify_change":  # traitlets swaps that while it holds changes
            raise self._unknown(key)
        is_text = type(getattr(type(self), key, None)) is Unicode
        super().__setattr__(key, as_text(value) if is_text else value)

    def get_config(self, input: Any = None) -> Any:
        """Text that TOAST's reader would take for a number or for code goes into a list."""
        config = super().get_config(input)
        entries = config["operators"][self.name]
        for key, trait in self.traits().items():
            if type(trait) in (Unicode, Schedule) and key in entries and key != "name":
                entries[key] = Entry(entries[key])
                if type(trait) is Unicode:
                    entries[key].protect(getattr(self, key))
        return config

    @classmethod
    def translate(cls, props: dict[str, Any]) -> dict[str, Any]:
        """TOAST calls this with the entries of a config file."""
        props = super().translate(props)
        for key in props.keys() - set(cls.class_trait_names()):
            raise cls._unknown(key)
        for key, entry in props.items():
            if type(cls.class_traits()[key]) is Unicode and is_number(entry["value"]):
                Logger.get().warning(
                    f"TOAST read the text of {key} as the number {entry['value']}. If that is not "
                    f"what you wrote, put it in a list, as in {key}: ['090']."
                )
        return props

    @classmethod
    def _unknown(cls, key: str) -> Exception:
        nearest = difflib.get_close_matches(key.lower(), cls.class_trait_names(), 1, 0.5)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else "See help() for its traits."
        return TraitError(f"{cls.__name__} has no trait {key!r}. {hint}")

    def _finalize(self, data: Any, **kwargs: Any) -> None:
        """Most operators have nothing left to do."""


class Choice(Unicode):
    """One of a few words, in any letter case."""

    def __init__(self, *words: str, help: str) -> None:
        """The first word is the default."""
        self.words = words
        super().__init__(words[0], help=help)

    def validate(self, obj: Any, value: Any) -> str:
        word = str(value).strip().lower()
        if word not in self.words:
            raise TraitError(f"{self.name}={value!r} is not one of {', '.join(self.words)}.")
        return word


class AtLeast:
    """A mix-in for numeric traits: traitlets' own `min` lets NaN through."""

    name: str

    def validate(self, obj: Any, value: Any) -> Any:
        value = super().validate(obj, value)  # type: ignore[misc]
        if value is not None and not value >= 0:
            raise TraitError(f"{self.name}={value!r} must be zero or more.")
        return value


class Count(AtLeast, Int):
    pass


class Amount(AtLeast, Float):
    pass


class DetectorMask(Count):
    """Reads as the mask in force: while it is at its default, that of the operator's `binning`.

    A Pipeline refuses operators whose `det_mask` differ, and most have another default than
    BinMap's. TOAST's MapMaker gets on with them all because it has no such trait. So until this
    one is set, a Pipeline finds none here either; the operator still applies the mask itself.
    """

    def __get__(self, obj: Any, cls: Any = None) -> Any:
        value = super().__get__(obj, cls)
        if obj is None or value != self.default_value:
            return value
        if is_pipeline(sys._getframe(1)):
            raise AttributeError(self.name)
        return getattr(getattr(obj, "binning", None), "det_mask", value)


class Schedule(Unicode):
    """A cooling schedule: text, or a sequence of λ, which a config file holds as text."""

    def validate(self, obj: Any, value: Any) -> str | Sequence[float]:
        value = "none" if value is None else [value] if isinstance(value, Real) else value
        try:
            cooling = Cooling.parse(value)
        except ValueError as error:
            raise TraitError(str(error)) from None
        return value if isinstance(value, str) else list(cooling.lams)


class Numbers(List):
    def validate(self, obj: Any, value: Any) -> list[Any]:
        if isinstance(value, list | tuple | np.ndarray):
            value = [x.item() if isinstance(x, np.generic) else x for x in value]
        return super().validate(obj, value)
