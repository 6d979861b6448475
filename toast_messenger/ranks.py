"""Collectives that also work without MPI, where the communicator is None."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")

Comm: TypeAlias = Any
"""An mpi4py communicator, or None."""


def rank(comm: Comm) -> int:
    return 0 if comm is None else comm.rank


def size(comm: Comm) -> int:
    return 1 if comm is None else comm.size


def everyone(comm: Comm, value: T) -> list[T]:
    """Each rank's value, on every rank."""
    return [value] if size(comm) == 1 else comm.allgather(value)


def total(comm: Comm, value: Any) -> Any:
    """The sum over ranks, the same to the last bit on all, so that they branch alike."""
    return value if size(comm) == 1 else comm.allreduce(value)


def raise_on_all(comm: Comm, error: BaseException | None) -> None:
    """If any rank has an error, raise it on every rank."""
    if total(comm, int(error is not None)) == 0:
        return
    errors = everyone(comm, None if error is None else _portable(error))
    if error is not None:
        raise error
    raise next(other for other in errors if other is not None)


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Run a block that holds no collective; if it fails on one rank, it fails on all."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    raise_on_all(comm, error)


class OutOfStep(RuntimeError):
    """Every rank has this error already."""


def roll_call(comm: Comm, doing: str, error: BaseException | None = None) -> None:
    """Raise on all ranks unless all are doing the same and none has an error."""
    answers = everyone(comm, (doing, None if error is None else str(error)))
    if len({task for task, _ in answers}) == 1:
        raise_on_all(comm, error)
        return
    tasks = " and others are ".join(sorted({task for task, _ in answers}))
    raise OutOfStep(
        next((text for _, text in answers if text), None)
        or f"Some ranks are {tasks}. Under "
        "Pipeline.load_apply, give each group an observation, or apply the operators one by one."
    )


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
