"""Repeated work, through joblib, with a progress bar."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from threading import current_thread, main_thread
from typing import Any, TypeVar

import cloudpickle

T = TypeVar("T")

_SECONDS_BEFORE_BAR = 3


def with_progress(
    items: Iterable[T], total: int | None, label: str, progress: bool | None
) -> Iterable[T]:
    """Show a bar: always, never, or (None) once the work has proved slow."""
    if progress is False:
        return items
    from tqdm import tqdm

    delay = 0 if progress else _SECONDS_BEFORE_BAR
    return tqdm(items, total=total, desc=label, delay=delay, leave=False)


def run_tasks(
    work: Callable[[Any], T],
    tasks: Sequence[Any],
    label: str,
    n_jobs: int | None,
    progress: bool | None,
) -> Iterator[T]:
    """Yield `work(task)` in order. With `n_jobs=None`, joblib's context decides."""
    from joblib import Parallel, delayed

    try:
        runner = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend gives only lists, and cannot send closures
        packed = cloudpickle.dumps(work)
        calls = (delayed(_run_packed)(packed, task) for task in tasks)
        results = Parallel(n_jobs=n_jobs)(with_progress(calls, len(tasks), label, progress))
        yield from map(cloudpickle.loads, results)
        return
    results = runner(delayed(work)(task) for task in tasks)
    yield from with_progress(results, len(tasks), label, progress)


def _run_packed(work: bytes, task: Any) -> bytes:
    return cloudpickle.dumps(cloudpickle.loads(work)(task))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401, which has a library of its own
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Products of cache-sized pieces gain nothing from threads, and on a busy machine they wait.

    The setting is the whole process's, so only the main thread changes it.
    """
    with _blas().limit(limits=1) if current_thread() is main_thread() else nullcontext():
        yield


def added(results: Iterable[Sequence[Any]]) -> list[Any]:
    """The sum of each part of some results. Lists are joined."""
    each = iter(results)
    total = list(next(each))
    for one in each:
        total = [a + b for a, b in zip(total, one, strict=True)]
    return total
