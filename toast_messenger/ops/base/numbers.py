"""A list trait that also takes the arrays that numpy and toast.qarray return."""

from typing import Any

import numpy as np
from toast.traits import List


class Numbers(List):
    def validate(self, obj: Any, value: Any) -> list[Any]:
        if isinstance(value, list | tuple | np.ndarray):
            value = [x.item() if isinstance(x, np.generic) else x for x in value]
        return super().validate(obj, value)
